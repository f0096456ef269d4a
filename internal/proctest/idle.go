package proctest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"
)

// restTime is most of the 400 ms between two runs of the library's timer.
const restTime = 250 * time.Millisecond

// AwaitRest returns once every thread of the child has slept, without waking once, for most
// of the time between two runs of the library's timer. A child that spins or polls never
// does that. On a busy machine one run of the timer can last until the next, so the time
// that the child spends waiting for a CPU counts as rest too.
func (c *Child) AwaitRest() {
	c.t.Helper()
	SkipIfPortable(c.t, "a waiter wakes in each tick, to look for deaths")
	Until(c.t, "the child sleeps undisturbed", func() bool {
		last, delayBefore := lookAtThreads(c.PID())
		for start, since := time.Now(), time.Now(); time.Since(start) < time.Second; {
			time.Sleep(10 * time.Millisecond)
			rest := time.Since(since)
			states, delay := lookAtThreads(c.PID())
			if states != last || strings.Contains(states, "(running)") {
				last, since, rest = states, time.Now(), 0
			}
			if rest+delay-delayBefore >= restTime {
				return true
			}
		}
		return false
	})
}

var threadState = regexp.MustCompile(`(?m)^(State|\w+_ctxt_switches):.*`)

// lookAtThreads returns a text that changes whenever one of the process's threads runs, and
// how long they have waited for a CPU in all. A file that cannot be read adds nothing.
func lookAtThreads(pid int) (states string, delay time.Duration) {
	for _, thread := range Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*", pid))) {
		status, _ := os.ReadFile(thread + "/status")
		states += fmt.Sprintln(threadState.FindAllString(string(status), -1))
		var ran, waited time.Duration
		times, _ := os.ReadFile(thread + "/schedstat")
		_, _ = fmt.Sscan(string(times), &ran, &waited)
		delay += waited
	}
	return states, delay
}
