package child

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Runner runs one command many times, as jobs that do not outlive this process.
type Runner struct {
	// TimeLimit, unless it is 0, is how long a job may run.
	TimeLimit time.Duration
	// Interrupted ends at the first request to stop this process.
	Interrupted context.Context
	// Hurried ends at the second, and jobs that are stopping are then killed.
	Hurried context.Context

	path      string
	argv, env []string
	guardian  guardian
}

// Prepare finds the command, and takes over the requests to stop this process.
func (r *Runner) Prepare(argv []string) (err error) {
	r.argv, r.env = argv, os.Environ()
	r.Interrupted, r.Hurried = Interrupts()
	r.path, err = find(argv[0])
	return err
}

// Guard makes the bell live for as long as any job does. It must come before Run,
// and release after the last Run has returned.
func (r *Runner) Guard(bell *peer.Bell) (release func()) {
	r.guardian.bell, r.guardian.families = bell, roll{}
	return r.guardian.dismiss
}

// A Job is one run of the command on one message.
type Job struct {
	Args           []string // added to the command's
	Env            []string // added to this process's
	Input          []byte
	Stdout, Stderr io.Writer
}

// A Result says how a job ended.
type Result struct {
	Status
	// Fault, if not nil, is why the job failed whatever its status.
	Fault error
	// Interrupted says that the job failed because its context ended.
	Interrupted bool
	// CutOff says that it left a process whose output is no longer read.
	CutOff bool

	stopped bool // its family has been made to end
}

// The faults of a job.
var (
	ErrNotArgument = errors.New("cannot be an argument")
	ErrTimeLimit   = errors.New("ran out of time")
	errTerminal    = errors.New("failed for want of the terminal (/dev/tty), which no job can use")
)

// Succeeded reports whether the job did its work.
func (r Result) Succeeded() bool { return r.Fault == nil && !r.Interrupted && r.Code() == 0 }

// Run runs the job to its end. If ctx ends, the job and its descendants get the signal
// that caused that, or else SIGTERM. Only a job that succeeds by itself may leave
// processes running, so that nothing of one run can overlap the next.
func (r *Runner) Run(ctx context.Context, j Job) (Result, error) {
	if slices.ContainsFunc(j.Args, func(arg string) bool { return strings.Contains(arg, "\x00") }) {
		return Result{Fault: fmt.Errorf("%w, since it holds a NUL", ErrNotArgument)}, nil
	}
	if ctx.Err() != nil {
		return Result{}, context.Cause(ctx)
	}
	f := newFamily()
	defer r.guardian.forget(f)
	if err := r.guardian.watch(f); err != nil {
		return Result{}, err
	}
	s, err := openStreams()
	if err != nil {
		return Result{}, &StartError{r.argv[0], err}
	}
	defer s.close()
	if f.group, err = r.start(j, f, s); errors.Is(err, syscall.E2BIG) && len(j.Args) > 0 {
		return Result{Fault: fmt.Errorf("%w, since it is longer than the system allows", ErrNotArgument)}, nil
	} else if err != nil {
		return Result{}, &StartError{r.argv[0], err}
	}
	_ = r.guardian.watch(f) // the job runs now in any case
	s.start(j)

	result, waitErr := r.supervise(ctx, f)
	if result.CutOff, err = s.finish(); !result.stopped && (!result.Succeeded() || err != nil) {
		f.stop(r.Hurried, syscall.SIGTERM)
		result.CutOff = false
	}
	return result, cmp.Or(waitErr, err)
}

// start does without package exec, which would look for the command and sort out
// the environment anew for each job.
func (r *Runner) start(j Job, f family, s *streams) (pid int, err error) {
	defer sys.Close(s.theirs[:]...)
	env := slices.Clone(r.env)
	for _, entry := range j.Env {
		name := entry[:strings.IndexByte(entry, '=')+1]
		env = append(slices.DeleteFunc(env, func(old string) bool { return strings.HasPrefix(old, name) }), entry)
	}
	return syscall.ForkExec(r.path, slices.Concat(r.argv, j.Args), &syscall.ProcAttr{
		Env:   append(env, f.mark),
		Files: []uintptr{uintptr(s.theirs[0]), uintptr(s.theirs[1]), uintptr(s.theirs[2])},
		Sys:   jobAttributes(),
	})
}

// signalLag is how long this process may be behind its job in seeing a signal that
// was sent to both, as when a service is stopped.
const signalLag = 100 * time.Millisecond

// supervise waits for the command, and stops its family if there is cause.
func (r *Runner) supervise(ctx context.Context, f family) (result Result, err error) {
	running, end := context.WithCancelCause(ctx)
	defer end(nil)
	if r.TimeLimit > 0 {
		defer time.AfterFunc(r.TimeLimit, func() { end(fmt.Errorf("%w after %v", ErrTimeLimit, r.TimeLimit)) }).Stop()
	}
	stopped := make(chan struct{})
	spare := context.AfterFunc(running, func() {
		defer close(stopped)
		request := Interrupt{syscall.SIGTERM}
		errors.As(context.Cause(running), &request)
		f.stop(r.Hurried, request.Signal)
	})
	result.Status, err = wait(f.group, func() {
		if running.Err() != nil { // it wants the terminal even to clean up
			_ = syscall.Kill(-f.group, syscall.SIGKILL)
		}
		end(errTerminal)
	})
	if result.stopped = !spare(); result.stopped {
		<-stopped
		if cause := context.Cause(running); errors.Is(cause, ErrTimeLimit) || errors.Is(cause, errTerminal) {
			result.Fault = cause
			return result, err
		}
	} else if result.askedToStop() {
		select {
		case <-ctx.Done():
		case <-time.After(signalLag):
		}
	}
	result.Interrupted = result.Code() != 0 && ctx.Err() != nil
	return result, err
}

// wait reaps a job's command. A job is in the background, so the system stops it when
// it reads the terminal or changes its settings; wait then calls onTerminal.
func wait(pid int, onTerminal func()) (status Status, err error) {
	for {
		switch _, err := syscall.Wait4(pid, &status.WaitStatus, syscall.WUNTRACED, nil); {
		case errors.Is(err, syscall.EINTR):
		case err != nil || !status.Stopped():
			return status, os.NewSyscallError("wait", err)
		case status.StopSignal() == syscall.SIGTTIN || status.StopSignal() == syscall.SIGTTOU:
			onTerminal()
		}
	}
}
