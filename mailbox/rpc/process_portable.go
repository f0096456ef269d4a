//go:build !linux || portable

package rpc

import "os/exec"

// reapChild has to collect the child before it calls exited. The id of its group passes
// to no other process while the group has a member, which is when it matters.
func reapChild(cmd *exec.Cmd, exited func(idIsKept bool)) {
	state, err := cmd.Process.Wait() // cmd.Wait would also wait for descendants that hold the output
	exited(err == nil)
	if _ = cmd.Wait(); err == nil {
		cmd.ProcessState = state
	}
}

// killDescendants cannot find them without /proc. Those in the process's group die with it.
func killDescendants(int) {}
