//go:build darwin || freebsd

package proctest

import (
	"fmt"
	"runtime"
	"sync"

	"github.com/pipepost/pipepost/internal/sys"
)

// holdings describes this process's low descriptors. Its mappings cannot be seen.
func holdings() (held []string) {
	for fd := range sys.FD(1024) {
		if info, err := fd.Stat(); err == nil {
			held = append(held, fmt.Sprint("descriptor of inode ", info.Ino))
		}
	}
	return held
}

// OnBriefThread calls do on a thread of its own, which ends soon after.
func OnBriefThread(do func()) {
	var thread sync.WaitGroup
	thread.Go(func() {
		runtime.LockOSThread()
		do()
	})
	thread.Wait()
}

// AwaitExit skips the test, since x/sys has no way here to wait for a child and not reap it.
func (c *Child) AwaitExit() error {
	c.t.Skip("the test needs waitid")
	return nil
}
