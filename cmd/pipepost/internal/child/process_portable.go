//go:build darwin || freebsd || (linux && portable)

package child

import (
	"syscall"

	"github.com/pipepost/pipepost/internal/sys"
)

// Without /proc a family is only its process group, and only the guardian kills a job
// whose worker has died.

func jobAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

func ownProgram() string {
	path, _ := sys.Program()
	return path
}

func renameProcess(string) {}

type process struct{ pid, group int }

func sessionProcesses() (found []process, ok bool) { return nil, false }

func (process) hasInEnvironment(string) bool { return false }
