package proctest

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// holdings describes each descriptor and each shared mapping of this process.
func holdings() (held []string) {
	for _, fd := range Must(os.ReadDir("/proc/self/fd")) {
		if target, err := os.Readlink("/proc/self/fd/" + fd.Name()); err == nil {
			held = append(held, "descriptor of "+strings.TrimSuffix(target, " (deleted)"))
		}
	}
	for line := range strings.Lines(string(Must(os.ReadFile("/proc/self/maps")))) {
		// The fields are: addresses, permissions, offset, device, inode, path.
		if fields := strings.Fields(line); len(fields) > 5 && strings.HasSuffix(fields[1], "s") {
			held = append(held, "mapping of "+fields[5])
		}
	}
	return held
}

// OnBriefThread calls do on a thread of its own, and returns once that thread has ended.
func OnBriefThread(do func()) {
	thread := make(chan int)
	var try func()
	try = func() {
		if runtime.LockOSThread(); unix.Gettid() == os.Getpid() { // the main thread never ends, so keep it busy
			go try()
			select {}
		}
		do()
		thread <- unix.Gettid()
	}
	go try()
	for task := fmt.Sprint("/proc/self/task/", <-thread); ; time.Sleep(time.Millisecond) {
		if _, err := os.Stat(task); err != nil {
			return
		}
	}
}

// AwaitExit returns once the child has ended. It does not reap the child, which would close its input.
func (c *Child) AwaitExit() error {
	return unix.Waitid(unix.P_PID, c.PID(), new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil)
}
