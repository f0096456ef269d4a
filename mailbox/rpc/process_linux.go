package rpc

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// startInOwnGroup makes the command's process lead a new process group, whose id
// is that of the process.
func startInOwnGroup(cmd *exec.Cmd) {
	var attr unix.SysProcAttr
	if cmd.SysProcAttr != nil {
		attr = *cmd.SysProcAttr
	}
	attr.Setpgid, attr.Pgid = !attr.Setsid, 0 // a new session is a new group already
	cmd.SysProcAttr = &attr
}

// awaitExit waits for a child to exit, and leaves it to be collected, so that its
// id passes to no other process. It reports false if it was collected already.
func awaitExit(pid int) bool {
	for {
		var info unix.Siginfo
		if err := unix.Waitid(unix.P_PID, pid, &info, unix.WEXITED|unix.WNOWAIT, nil); !errors.Is(err, unix.EINTR) {
			return err == nil
		}
	}
}

// killGroup kills a process group, or this process's own if id is 0.
func killGroup(id int) { _ = unix.Kill(-id, unix.SIGKILL) }

// killTree kills a process and its descendants, even those in other groups. Each
// is stopped first, so that it starts no more children and collects none.
func killTree(pid int) {
	_ = unix.Kill(pid, unix.SIGSTOP)
	killDescendants(pid)
	_ = unix.Kill(pid, unix.SIGKILL)
}

func killDescendants(pid int) {
	// The ids in a /proc that belongs to another PID namespace are not ours to use.
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, thread := range threads {
		children, _ := os.ReadFile(thread) // the thread may have ended
		for word := range strings.FieldsSeq(string(children)) {
			if child, err := strconv.Atoi(word); err == nil && child > 0 {
				killTree(child)
			}
		}
	}
}
