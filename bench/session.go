package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// patience is how long past its time a phase may run before it counts as hung.
const patience = time.Minute

// A session is the processes of one contender at one workload, and all that
// they share. Nothing of it outlasts close.
type session struct {
	job     job
	dir     string
	files   []*os.File // inherited by every worker, from firstFile on
	undo    []func()
	workers []*worker
	ops     uint64 // of all phases so far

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
	s := &session{job: j}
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
	for party := range s.job.Parties {
		j := s.job
		j.Party = party
		w, err := s.spawn(j)
		if err != nil {
			return err
		}
		s.workers = append(s.workers, w)
	}
	if _, err := s.collect(s.workers, 0); err != nil || !s.job.Busy {
		return err
	}
	w, err := s.spawn(job{workload: s.job.workload, Contender: busyNeighbour.name})
	if err == nil {
		_, err = s.collect([]*worker{w}, 0)
	}
	return err
}

func (s *session) spawn(j job) (*worker, error) {
	text, err := json.Marshal(j)
	if err != nil {
		return nil, err
	}
	var complaint bytes.Buffer
	cmd := exec.CommandContext(s.ctx, "/proc/self/exe")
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
	for late := time.After(d + patience); len(reports) < len(workers); {
		select {
		case r := <-workers[len(reports)].reports:
			reports = append(reports, r)
		case <-s.ctx.Done():
			return nil, context.Cause(s.ctx)
		case <-late:
			return nil, fmt.Errorf("hung for %v", patience)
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

// An outcome is one phase, over all parties.
type outcome struct {
	ops     uint64
	mallocs []uint64 // by party
	cost    float64  // nanoseconds an operation
	trips   distribution
}

// profileFile returns "" unless there is a profile name and the party is one of the first two.
func (s *session) profileFile(name string, party int) string {
	if name == "" || party > 1 {
		return ""
	}
	return name + "." + s.job.Kind.roles()[party] + ".prof"
}

// phase has all parties work for d.
func (s *session) phase(d time.Duration, profile string) (outcome, error) {
	// Time for every order to arrive, so that all parties start together.
	start := now() + time.Millisecond + time.Duration(len(s.workers))*100*time.Microsecond
	for party, w := range s.workers {
		o := order{Start: start, Until: start + d, Profile: s.profileFile(profile, party)}
		if party == 0 && s.job.Kind != locking {
			o.Start = 0 // a receiver is waiting before the first message is sent
		}
		w.tell(o)
	}
	reports, err := s.collect(s.workers, d)
	if err != nil {
		return outcome{}, err
	}
	return s.total(reports)
}

func (s *session) total(reports []report) (outcome, error) {
	var out outcome
	var starts, ends []time.Duration
	for party, r := range reports {
		out.mallocs = append(out.mallocs, r.Mallocs)
		ends = append(ends, r.End)
		if party > 0 || s.job.Kind == locking {
			out.ops += r.Ops
			starts = append(starts, r.Start)
		}
	}
	s.ops += out.ops
	took := slices.Max(ends) - slices.Min(starts)
	switch s.job.Kind {
	case roundTrip:
		took, out.trips = reports[1].Timed, reports[1].Trips
	case locking:
		if err := checkCounter(s.dir, s.ops); err != nil {
			return out, err
		}
	}
	out.cost = float64(took) / float64(out.ops)
	return out, nil
}
