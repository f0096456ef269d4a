package child

import (
	"context"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Wrapper runs one command in place of this process: on the same descriptors,
// in the same process group, and with its signals passed on.
type Wrapper struct {
	*exec.Cmd
	// Waiting ends if a signal comes before Run. It is for taking the lock.
	Waiting context.Context

	signals chan os.Signal
}

// Wrap prepares to run argv.
func Wrap(argv []string) (*Wrapper, error) {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	return &Wrapper{Cmd: cmd, Waiting: Interruptible(), signals: notify()}, Check(argv)
}

// Run runs the command to its end.
func (w *Wrapper) Run() (Status, error) {
	if len(w.signals) > 0 {
		return Status{}, Interrupt{(<-w.signals).(syscall.Signal)}
	}
	if err := w.Start(); err != nil {
		return Status{}, &StartError{w.Args[0], err}
	}
	ended := make(chan error)
	go func() { ended <- w.Wait() }()
	for {
		select {
		case s := <-w.signals:
			// When a typed signal is seen says nothing of when it was sent. One from the
			// instant before the fork is missed, which does less harm than a double.
			if typed := s == syscall.SIGINT || s == syscall.SIGQUIT; !typed || !w.inForeground() {
				_ = w.Process.Signal(s) // it may have just ended
			}
		case err := <-ended:
			if w.ProcessState == nil {
				return Status{}, err
			}
			return statusOf(w.Cmd), nil
		}
	}
}

// inForeground reports whether the terminal sends Ctrl-C to the command itself.
// Many programs take a second one as an order to skip their cleaning up.
func (w *Wrapper) inForeground() bool {
	group, _ := unix.Getpgid(w.Process.Pid)
	return group == unix.Getpgrp() && (InForeground(os.Stdin) || InForeground(os.Stdout) || InForeground(os.Stderr))
}

// InForeground reports whether f is a terminal on which this process is in the foreground.
func InForeground(f *os.File) bool {
	group, err := unix.IoctlGetUint32(int(f.Fd()), unix.TIOCGPGRP)
	return err == nil && int(group) == unix.Getpgrp()
}

// lifelineFloor is above the descriptors that scripts redirect by number.
const lifelineFloor = 50

// PassLifeline makes this process count as alive for as long as any command that
// it starts, or a descendant, runs. The caller closes the descriptor.
//
// ExtraFiles would put it at 3, over a descriptor of the user's or the lifeline of
// an outer wrapper.
func PassLifeline(bell *peer.Bell) (sys.FD, error) {
	fd, err := peer.OpenIdentity(bell.Root, bell.ID)
	if err != nil {
		return sys.None, err
	}
	defer sys.Close(fd)
	inheritable, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD, lifelineFloor)
	return sys.FD(inheritable), os.NewSyscallError("fcntl", err)
}

// MakeRoom fills ExtraFiles with the descriptors that this process inherited, up
// to the first two free numbers in a row, so that two more replace none of them.
func (w *Wrapper) MakeRoom() {
	for fd := sys.FD(3); fd.SurvivesExec() || (fd + 1).SurvivesExec(); fd++ {
		var inherited *os.File
		if fd.SurvivesExec() {
			inherited = os.NewFile(uintptr(fd), "inherited")
		}
		w.ExtraFiles = append(w.ExtraFiles, inherited)
	}
}
