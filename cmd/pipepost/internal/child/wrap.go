package child

import (
	"context"
	"io"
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

	hurried  context.Context
	signals  chan os.Signal
	passedOn bool
}

// Wrap prepares to run argv.
func Wrap(argv []string) (*Wrapper, error) {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	w := &Wrapper{Cmd: cmd, signals: notify()}
	w.Waiting, w.hurried = Interrupts()
	_, err := find(argv[0])
	return w, err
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
				w.passedOn = true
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

// RunToTheLast is Run, but if the command was told to stop, it also waits for the
// descendants, which may still be at its work. A second request to stop ends that wait.
func (w *Wrapper) RunToTheLast() (Status, error) {
	// A descendant may close its descriptors, or else clear its environment or leave
	// the session. So it is known both by a pipe and by a mark.
	r, end, err := sys.Pipe()
	if err != nil {
		return Status{}, err
	}
	descendants, f := sys.NewStream(r.File("descendants")), newFamily()
	defer descendants.Close()
	if end, err = bequeath(end); err != nil {
		return Status{}, err
	}
	w.Env = append(w.Environ(), f.mark)
	status, err := w.Run()
	sys.Close(end)
	// A command may take Ctrl-C as a key like any other, and end well much later.
	if err == nil && (w.passedOn || status.Signaled() && status.askedToStop() || w.Waiting.Err() != nil && status.Code() != 0) {
		defer context.AfterFunc(w.hurried, func() { _ = descendants.Close() })()
		_, _ = io.Copy(io.Discard, descendants)
		f.await(w.hurried)
	}
	return status, err
}

// inForeground reports whether the terminal sends Ctrl-C to the command itself.
// Many programs take a second one as an order to skip their cleaning up.
func (w *Wrapper) inForeground() bool {
	group, _ := unix.Getpgid(w.Process.Pid)
	return group == unix.Getpgrp() && (InForeground(os.Stdin) || InForeground(os.Stdout) || InForeground(os.Stderr))
}

// InForeground reports whether f is a terminal on which this process is in the foreground.
func InForeground(f *os.File) bool {
	group, err := unix.IoctlGetInt(int(f.Fd()), unix.TIOCGPGRP)
	return err == nil && group == unix.Getpgrp()
}

// PassLifeline makes this process count as alive for as long as any command that
// it starts, or a descendant, runs. The caller closes the descriptor.
func PassLifeline(bell *peer.Bell) (sys.FD, error) {
	fd, err := peer.OpenIdentity(bell.Root, bell.ID)
	if err != nil {
		return sys.None, err
	}
	return bequeath(fd)
}

// bequeath replaces fd with a descriptor that commands inherit. Its number is above
// those that scripts redirect, as far as the limit on descriptors allows. ExtraFiles
// would put it at 3, over a descriptor of the user's or of an outer wrapper.
func bequeath(fd sys.FD) (_ sys.FD, err error) {
	defer sys.Close(fd)
	for _, floor := range []int{50, 10, 3} {
		var inheritable int
		if inheritable, err = unix.FcntlInt(uintptr(fd), unix.F_DUPFD, floor); err == nil {
			return sys.FD(inheritable), nil
		}
	}
	return sys.None, os.NewSyscallError("dup", err)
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
