package proctest

import (
	"os"
	"os/exec"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"go.uber.org/goleak"

	"github.com/pipepost/pipepost/link"
)

// NoLeaks fails the test if it ends with a goroutine, a descriptor or a shared
// mapping that it did not begin with. Call it first, so that it checks after the
// other clean-ups. It looks at the whole process, so the test must not call
// t.Parallel, though its subtests may.
func NoLeaks(t testing.TB) {
	t.Helper()
	leaks := WatchLeaks()
	t.Cleanup(func() { assert.Empty(t, leaks(), "left behind") })
}

// WatchLeaks is NoLeaks for a child. The function that it returns lists what has
// been gained since, after waiting a while for it to be released.
func WatchLeaks() func() []string {
	openLifelongFiles()
	goroutines, before := goleak.IgnoreCurrent(), holdings()
	return func() []string {
		for deadline := time.Now().Add(Patience / 3); ; time.Sleep(time.Millisecond) {
			leaks := without(holdings(), before)
			if err := goleak.Find(goroutines); err != nil {
				leaks = append(leaks, err.Error())
			}
			if len(leaks) == 0 || time.Now().After(deadline) {
				return leaks
			}
		}
	}
}

// Go's poller, and the pipe by which children learn of their parent's end, are
// opened at first use and kept for the life of the process.
var openLifelongFiles = sync.OnceFunc(func() {
	r, w, err := os.Pipe()
	Check(err)
	Check(r.Close())
	Check(w.Close())
	_ = link.Start(&exec.Cmd{}, nil) // fails for want of a program, with its pipe made
})

// without removes from all one occurrence of each of some.
func without(all, some []string) []string {
	for _, s := range some {
		if i := slices.Index(all, s); i >= 0 {
			all = slices.Delete(all, i, i+1)
		}
	}
	return all
}
