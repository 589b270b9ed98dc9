// A team's threads on the host. Each has a stack of its own and runs until it must meet the others,
// so one that reads shared memory without having met them sees it too early or too late.

#include <ucontext.h>

#define __shared__ static __attribute__((section("shared")))
#define __popc __builtin_popcount
#define __syncwarp(mask) meet(mask, __LINE__, 0)
#define __shfl_xor_sync(mask, value, apart) meet(mask, __LINE__, value)[threadIdx.x % TEAM ^ (apart)]
#define __ballot_sync(mask, yes) ballot(meet(mask, __LINE__, yes))

extern char __start_shared[], __stop_shared[];

static struct Thread {
    void* place[5];
    bool started;
    int meetings, lines[2];
    ucontext_t start;
    char stack[1 << 16];
} members[TEAM], launcher;

static double posted[2][TEAM];  // at this meeting and the last
static struct { void (*kernel)(); void** args; unsigned threads, teams; bool backwards, kept_together; } launch;

__attribute__((noinline)) static void resume(Thread& next) {
    if (next.started) __builtin_longjmp(next.place, 1);
    next.started = true;
    setcontext(&next.start);
}

// Much quicker than swapcontext, which makes a system call.
__attribute__((noinline)) static void hand_over(Thread& own, Thread& next) {
    if (!__builtin_setjmp(own.place)) resume(next);
}

inline unsigned team_start() { return threadIdx.x % 32 / TEAM * TEAM; }
inline unsigned team_mask() { return ~0u >> (32 - TEAM) << team_start(); }

// Returns what each thread brought. The launch fails unless the whole team came to the same line.
static const double* meet(unsigned mask, int line, double value) {
    const unsigned thread = threadIdx.x, lane = thread % TEAM;
    Thread &own = members[lane], &next = members[(lane + (launch.backwards ? TEAM - 1 : 1)) % TEAM];
    const int turn = own.meetings++ % 2;
    posted[turn][lane] = value;
    own.lines[turn] = line;
    hand_over(own, next);
    threadIdx.x = thread;
    if (mask != team_mask() || next.lines[turn] != line) resume(launcher);
    return posted[turn];
}

inline unsigned ballot(const double* votes) {
    unsigned bits = 0;
    for (int lane = 0; lane < TEAM; ++lane) bits |= (unsigned)(votes[lane] != 0) << lane;
    return bits << team_start();
}

template <class... Parameter>
void be_in_every_team(int lane) {
    for (unsigned turn = 0; turn < launch.teams; ++turn) {
        const unsigned thread = (launch.backwards ? launch.teams - 1 - turn : turn) * TEAM + lane;
        blockIdx.x = thread / launch.threads;
        threadIdx.x = thread % launch.threads;
        if (lane == (launch.backwards ? TEAM - 1 : 0)) {  // Shared memory starts as NaN.
            __builtin_memset(__start_shared, 0xff, __stop_shared - __start_shared);
        }
        call((void (*)(Parameter...))launch.kernel, launch.args, std::index_sequence_for<Parameter...>());
        meet(team_mask(), 0, 0);
    }
    launch.kept_together = true;
    resume(launcher);
}

template <class... Parameter>
bool run_teams(void (*kernel)(Parameter...), void** args, unsigned blocks, unsigned threads, bool backwards) {
    launch = {(void (*)())kernel, args, threads, blocks * threads / TEAM, backwards, false};
    for (int lane = 0; lane < TEAM; ++lane) {
        Thread& member = members[lane];
        member.started = false;
        member.meetings = 0;
        getcontext(&member.start);
        member.start.uc_stack = {member.stack, 0, sizeof member.stack};
        makecontext(&member.start, (void (*)())be_in_every_team<Parameter...>, 1, lane);
    }
    launcher.started = true;
    hand_over(launcher, members[backwards ? TEAM - 1 : 0]);
    return launch.kept_together;
}
