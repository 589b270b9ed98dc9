"""What is known of each provider's product: its bands, stored values, quality layers and names."""
