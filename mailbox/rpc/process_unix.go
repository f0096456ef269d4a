//go:build linux || darwin || freebsd

package rpc

import (
	"os/exec"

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

// killGroup kills a process group, or this process's own if id is 0.
func killGroup(id int) { _ = unix.Kill(-id, unix.SIGKILL) }

// killTree kills a process and its descendants, even those in other groups. Each
// is stopped first, so that it starts no more children and collects none.
func killTree(pid int) {
	_ = unix.Kill(pid, unix.SIGSTOP)
	killDescendants(pid)
	_ = unix.Kill(pid, unix.SIGKILL)
}
