package child

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"
)

// A family is one run of a command, with its descendants. A member is known by its
// process group, or by a mark in its environment, which also finds what has made a
// group of its own, as timeout(1) does. What has called setsid is no member.
type family struct {
	mark  string // an entry of the environment
	group int    // or 0, if the family has none of its own, or it is not yet known
	// found has the members at the last look. One that is exiting no longer shows its
	// mark, though it may still have files open.
	found []int
}

const markPrefix = "PIPEPOST_RUN_"

// newFamily puts the identity in the variable's name, so that runs can nest.
func newFamily() family { return family{mark: fmt.Sprintf("%s%016X=1", markPrefix, rand.Uint64())} }

// grace is how long a family that was told to stop has before it is killed.
var grace = 10 * time.Second

// stop sends s to the family, and returns when all of it has ended. What is left
// after the grace period, or when hurry ends, is killed.
func (f *family) stop(hurry context.Context, s syscall.Signal) {
	patience, cancel := context.WithTimeout(hurry, grace)
	defer cancel()
	members, _ := f.members()
	f.signal(members, s)
	f.signal(members, syscall.SIGCONT) // a stopped process would not act on it
	if !f.await(patience) {
		f.kill()
	}
}

// kill returns when all of the family has ended. It waits for a member that it may
// not kill, such as one that runs as another user.
func (f *family) kill() {
	start := time.Now()
	poll(context.Background(), func() bool {
		members, exact := f.members()
		f.signal(members, syscall.SIGKILL)
		return len(members) == 0 || !exact && time.Since(start) > time.Second // or it could wait for ever on a zombie
	})
}

// await waits until all of the family has ended, and reports false if ctx ends first.
func (f *family) await(ctx context.Context) bool {
	return poll(ctx, func() bool {
		members, _ := f.members()
		return len(members) == 0
	})
}

// poll waits until done holds twice in a row. One look at the processes can miss a
// member that forks and exits meanwhile.
func poll(ctx context.Context, done func() bool) bool {
	for pause := time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		if once := done(); once && done() {
			return true
		}
		select {
		case <-ctx.Done():
			return false
		case <-time.After(pause):
		}
	}
}

func (f *family) signal(members []int, s syscall.Signal) {
	for _, member := range members {
		_ = syscall.Kill(member, s) // it may have just ended
	}
}

// members returns the living members as kill(2) names them: the group by its negative
// id, and the others by their own. Where the system does not show its processes, the
// answer is not exact: it has only the group, which counts as living while it has zombies.
func (f *family) members() (members []int, exact bool) {
	neighbours, exact := sessionProcesses()
	groupLives := !exact && f.group != 0 && syscall.Kill(-f.group, 0) == nil
	for _, p := range neighbours {
		if f.group != 0 && p.group == f.group {
			groupLives = true
		} else if slices.Contains(f.found, p.pid) || p.hasInEnvironment(f.mark) {
			members = append(members, p.pid)
		}
	}
	if groupLives {
		members = append(members, -f.group)
	}
	f.found = members
	return members, exact
}
