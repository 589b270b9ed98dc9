# Scenes, libraries and results, at /data in the runner and in every worker.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: scene-unmix-data
spec:
  accessModes: [ReadWriteMany] # Add a storageClassName that offers it, such as NFS or CephFS.
  resources:
    requests:
      storage: 500Gi
