//go:build !portable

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

// reapChild waits for a child to exit, and calls exited before it collects the child. It
// tells exited whether the child's id is still safe to use.
func reapChild(cmd *exec.Cmd, exited func(idIsKept bool)) {
	exited(awaitExit(cmd.Process.Pid))
	_ = cmd.Wait() // ProcessState has the status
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

func killDescendants(pid int) {
	// The ids in a /proc that belongs to another PID namespace are not ours to use.
	if self, _ := os.Readlink("/proc/self"); self != strconv.Itoa(os.Getpid()) {
		return
	}
	for _, child := range childrenOf(pid) {
		if id, err := strconv.Atoi(child); err == nil && id > 0 {
			killTree(id)
		}
	}
}

func childrenOf(pid int) (children []string) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	for _, thread := range threads {
		list, _ := os.ReadFile(thread) // the thread may have ended
		children = append(children, strings.Fields(string(list))...)
	}
	if len(threads) > 0 {
		return children
	}
	// Some kernels, and gVisor, keep no such lists. Each process then has to be asked for its parent.
	all, _ := filepath.Glob("/proc/[0-9]*/status")
	for _, file := range all {
		if status, _ := os.ReadFile(file); strings.Contains(string(status), fmt.Sprintf("\nPPid:\t%d\n", pid)) {
			children = append(children, filepath.Base(filepath.Dir(file)))
		}
	}
	return children
}
