package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const defaultPatience = time.Minute

var errHung = errors.New("hung")

// A session is the processes of one contender at one workload, and all that
// they share. Nothing of it outlasts close.
type session struct {
	job     job
	dir     string
	files   []*os.File // inherited by every worker, from firstFile on
	undo    []func()
	workers []*worker
	ops     uint64 // of all phases so far
	// patience is how long past its time a phase may run before it counts as hung.
	patience time.Duration

	ctx  context.Context // its end kills the workers
	fail context.CancelCauseFunc
	gone sync.WaitGroup
}

type worker struct {
	pid     int
	orders  *json.Encoder
	reports chan report
}

// withSession starts the workers, and calls use once they are ready.
func withSession(ctx context.Context, j job, use func(*session) error) (err error) {
	s := &session{job: j, patience: defaultPatience}
	if s.dir, err = os.MkdirTemp("", "pipepost-bench-"); err != nil {
		return err
	}
	s.ctx, s.fail = context.WithCancelCause(ctx)
	if err = s.start(); err == nil {
		err = use(s)
	}
	if err = errors.Join(err, s.close()); err != nil {
		return fmt.Errorf("%s: %w", j.Contender, err)
	}
	return nil
}

func (s *session) close() error {
	s.fail(nil)
	s.gone.Wait()
	for _, f := range s.files {
		f.Close()
	}
	for _, undo := range s.undo {
		undo()
	}
	return os.RemoveAll(s.dir)
}

func (s *session) start() error {
	if prepare := contenders[s.job.Contender].prepare; prepare != nil {
		if err := prepare(s); err != nil {
			return err
		}
	}
	if s.job.Quota {
		if err := s.makeCgroup(); err != nil {
			return fmt.Errorf("%w: %w", errNoQuota, err)
		}
	}
	for party := range s.job.Parties {
		j := s.job
		j.Party = party
		w, err := s.spawn(j)
		if err != nil {
			return err
		}
		s.workers = append(s.workers, w)
	}
	if _, err := s.collect(s.workers, 0); err != nil {
		return err
	}
	neighbours := make([]*worker, s.job.Neighbours)
	for i := range neighbours {
		var err error
		if neighbours[i], err = s.spawn(busyNeighbour.job(s.job.workload)); err != nil {
			return err
		}
	}
	_, err := s.collect(neighbours, 0)
	return err
}

func (s *session) spawn(j job) (*worker, error) {
	text, err := json.Marshal(j)
	if err != nil {
		return nil, err
	}
	var complaint bytes.Buffer
	cmd := exec.CommandContext(s.ctx, cmp.Or(j.program, "/proc/self/exe"))
	cmd.Args = []string{"pipepost-bench-worker"}
	cmd.Dir, cmd.ExtraFiles, cmd.Stderr = s.dir, s.files, &complaint
	cmd.Env = append(os.Environ(), jobVariable+"="+string(text), "PIPEPOST_DIR="+s.dir)
	// In a group of its own a worker misses Ctrl-C, so that close does the tidying.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	in, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := startOn(j.CPUs, cmd); err != nil {
		return nil, err
	}
	w := &worker{cmd.Process.Pid, json.NewEncoder(in), make(chan report, 1)}
	s.gone.Go(func() {
		for reports := json.NewDecoder(out); ; {
			var r report
			if reports.Decode(&r) != nil {
				break
			}
			w.reports <- r
		}
		status := cmd.Wait()
		s.fail(errors.Join(fmt.Errorf("process %d of %d ended: %s", j.Party+1, j.Parties, bytes.TrimSpace(complaint.Bytes())), status))
	})
	return w, nil
}

// startOn starts cmd on the first n CPUs that this process may use, or on all
// if n is 0. The child inherits the mask, so its runtime sees it from the start.
func startOn(n int, cmd *exec.Cmd) error {
	if n == 0 {
		return cmd.Start()
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var all, few unix.CPUSet
	if err := unix.SchedGetaffinity(0, &all); err != nil {
		return err
	}
	for cpu := 0; few.Count() < min(n, all.Count()); cpu++ {
		if all.IsSet(cpu) {
			few.Set(cpu)
		}
	}
	if err := unix.SchedSetaffinity(0, &few); err != nil {
		return err
	}
	return errors.Join(cmd.Start(), unix.SchedSetaffinity(0, &all))
}

// collect waits for a report from each worker, which is due in d.
func (s *session) collect(workers []*worker, d time.Duration) ([]report, error) {
	var reports []report
	for late := time.After(d + s.patience); len(reports) < len(workers); {
		select {
		case r := <-workers[len(reports)].reports:
			reports = append(reports, r)
		case <-s.ctx.Done():
			return nil, context.Cause(s.ctx)
		case <-late:
			return nil, fmt.Errorf("%w for %v", errHung, s.patience)
		}
	}
	return reports, nil
}

// rest lets d pass, unless the session ends first.
func (s *session) rest(d time.Duration) error {
	select {
	case <-time.After(d):
	case <-s.ctx.Done():
	}
	return context.Cause(s.ctx)
}

// cpu returns the time that all the worker's threads have run, by the clock
// that clock_getcpuclockid(3) names.
func (w *worker) cpu() time.Duration { return readClock(int32(^w.pid<<3 | 2)) }

// tell gives an order. If the worker has died, collect says why.
func (w *worker) tell(o order) { _ = w.orders.Encode(o) }

// alone has one party carry out an order while the others rest.
func (s *session) alone(party int, o order) (report, error) {
	s.workers[party].tell(o)
	reports, err := s.collect(s.workers[party:party+1], 0)
	if err != nil {
		return report{}, err
	}
	return reports[0], nil
}
