package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"runtime/pprof"
	"time"

	"golang.org/x/sys/unix"
)

// jobVariable holds a worker's job. A worker is this program run again, in the
// session's private directory. It takes orders on standard input, and answers
// each with a report. With -beside the worker is of another revision, so the
// fields of a job, an order and a report must keep their names and meanings.
const jobVariable = "PIPEPOST_BENCH_JOB"

// firstFile is the descriptor of the first file that a worker inherits.
const firstFile = 3

// A job tells a worker who it is.
type job struct {
	workload
	Contender string
	Party     int    // from 0
	Key       string // names what the parties share outside their directory
	Damage    bool   // corrupt the work, to show that the checks notice
	Cgroup    string // the directory of a cgroup to join

	program string // the worker, if it is not this program
}

// passive reports whether this party only receives or answers.
func (j job) passive() bool { return j.receives(j.Party) }

// An order starts one phase of work. Times are by now.
type order struct {
	Start, Until time.Duration
	Count        uint64 // if not 0, a stream ends after this many messages instead
	Profile      string // the file for a CPU profile
	// In crowding, the object to work on, and what to do there. With no
	// operation, Count is the size of a crowd.
	Object, Operation string
}

// A report says what a worker did in one phase.
type report struct {
	Ops        uint64
	Start, End time.Duration
	Timed      time.Duration // the sum of the round trips, or of what a crowd timed
	Trips      distribution
	Mallocs    uint64
	Heap       uint64 // the most that the heap has ever taken from the system
}

// A meter is what a role counts while it runs.
type meter struct {
	ops   uint64
	timed time.Duration
	trips histogram
}

// A role is one party's loop. It runs once for each order.
type role func(order, *meter) error

var epoch, epochClock = time.Now(), readClock(unix.CLOCK_MONOTONIC)

// now is CLOCK_MONOTONIC, which all processes share, without a system call.
func now() time.Duration { return epochClock + time.Since(epoch) }

func readClock(id int32) time.Duration {
	var ts unix.Timespec
	_ = unix.ClockGettime(id, &ts) // fails only for a dead process, which its session reports
	return time.Duration(ts.Nano())
}

// workIfAsked does not return in a worker.
func workIfAsked() {
	text, ok := os.LookupEnv(jobVariable)
	if !ok {
		return
	}
	if err := work(text); !errors.Is(err, errDismissed) {
		quit(err)
	}
	os.Exit(0)
}

// quit ends a worker that cannot go on. Its session reports why.
func quit(err error) {
	fmt.Fprintln(os.Stderr, err)
	os.Exit(1)
}

var errDismissed = errors.New("no more orders")

func work(text string) error {
	var j job
	if err := json.Unmarshal([]byte(text), &j); err != nil {
		return err
	}
	c := contenders[j.Contender]
	if c == nil || c.open == nil {
		return fmt.Errorf("no contender %q in this build", j.Contender)
	}
	if j.Cgroup != "" {
		if err := joinCgroup(j.Cgroup); err != nil {
			return err
		}
	}
	play, err := c.open(j)
	if err != nil {
		return err
	}
	orders, reports := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	var r report // the first, empty one says that the worker is ready
	for m := new(meter); ; {
		if err := reports.Encode(r); err != nil {
			return err
		}
		var o order
		if err := orders.Decode(&o); errors.Is(err, io.EOF) {
			return errDismissed
		} else if err != nil {
			return err
		}
		if r, err = obey(play, o, m); err != nil {
			return err
		}
	}
}

func obey(play role, o order, m *meter) (r report, err error) {
	if o.Profile != "" {
		f, err := os.Create(o.Profile)
		if err != nil {
			return r, err
		}
		defer f.Close()
		if err := pprof.StartCPUProfile(f); err != nil {
			return r, err
		}
		defer pprof.StopCPUProfile()
	}
	*m = meter{}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	time.Sleep(o.Start - now())

	r.Start = now()
	err = play(o, m)
	r.End = now()

	runtime.ReadMemStats(&after)
	r.Mallocs, r.Heap = after.Mallocs-before.Mallocs, after.HeapSys
	r.Ops, r.Timed, r.Trips = m.ops, m.timed, m.trips.distribution()
	return r, err
}
