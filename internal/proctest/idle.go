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
// does that, and load cannot keep an idle one from it.
func (c *Child) AwaitRest() {
	c.t.Helper()
	SkipIfPortable(c.t, "a waiter wakes in each tick, to look for deaths")
	var last string
	var since time.Time
	Until(c.t, "the child sleeps undisturbed", func() bool {
		time.Sleep(10 * time.Millisecond)
		began, now := time.Now(), threadStates(c.PID())
		if now != last || strings.Contains(now, "(running)") {
			last, since = now, time.Now()
		}
		return began.Sub(since) >= restTime
	})
}

var threadState = regexp.MustCompile(`(?m)^(State|\w+_ctxt_switches):.*`)

// threadStates returns a text that changes whenever one of the process's threads runs.
func threadStates(pid int) string {
	var states []string
	for _, file := range Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))) {
		status, _ := os.ReadFile(file) // the thread may have ended
		states = append(states, threadState.FindAllString(string(status), -1)...)
	}
	return strings.Join(states, "\n")
}
