package child

import (
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

// grace is how long a job that was told to stop has before it is killed.
const grace = 10 * time.Second

// A Job is one run of a command on one message.
type Job struct {
	Argv           []string
	Env            []string // added to this process's
	Input          []byte
	Stdout, Stderr io.Writer
}

// Run runs the job until it has ended and its output is closed. If ctx ends, the
// job's process group gets the signal that caused that, or else SIGTERM. If this
// process dies its message goes to another, so the command is killed.
func (j Job) Run(ctx context.Context) (Status, error) {
	// These pipes, unlike those that exec would make, can be closed on a descendant
	// that has left the group.
	var ours, theirs [3]*os.File
	defer func() { closeAll(ours) }()
	var err [3]error
	theirs[0], ours[0], err[0] = os.Pipe()
	ours[1], theirs[1], err[1] = os.Pipe()
	ours[2], theirs[2], err[2] = os.Pipe()
	cmd := exec.Command(j.Argv[0], j.Argv[1:]...)
	cmd.Env = append(os.Environ(), j.Env...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = theirs[0], theirs[1], theirs[2]
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	startErr := errors.Join(err[:]...)
	if startErr == nil {
		startErr = cmd.Start()
	}
	if closeAll(theirs); startErr != nil {
		return Status{}, &StartError{j.Argv[0], startErr}
	}

	ended := make(chan struct{})
	defer close(ended)
	go stopOn(ctx, ended, cmd.Process.Pid, ours)
	go func() {
		_, _ = ours[0].Write(j.Input) // the command need not read it
		_ = ours[0].Close()
	}()
	var copying sync.WaitGroup
	for i, to := range []io.Writer{j.Stdout, j.Stderr} {
		copying.Go(func() {
			if _, err[i] = io.Copy(to, ours[i+1]); errors.Is(err[i], os.ErrClosed) {
				err[i] = nil
			}
			_ = ours[i+1].Close() // so a command whose output was refused does not wait
		})
	}
	copying.Wait()
	// Until it is waited for, its id cannot pass to another process group.
	if err := cmd.Wait(); cmd.ProcessState == nil {
		return Status{}, err
	}
	return statusOf(cmd), errors.Join(err[:]...)
}

func closeAll(files [3]*os.File) {
	for _, f := range files {
		_ = f.Close()
	}
}

func stopOn(ctx context.Context, ended <-chan struct{}, group int, pipes [3]*os.File) {
	select {
	case <-ended:
		return
	case <-ctx.Done():
	}
	select {
	case <-ended:
		return
	default:
	}
	request := Interrupt{syscall.SIGTERM}
	errors.As(context.Cause(ctx), &request)
	_ = syscall.Kill(-group, request.Signal)
	select {
	case <-ended:
	case <-time.After(grace):
		_ = syscall.Kill(-group, syscall.SIGKILL)
		closeAll(pipes)
	}
}
