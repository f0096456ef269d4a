package storm

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/link"
)

func TestMain(m *testing.M) { proctest.Main(m) }

// objectName is the name of the object that a storm is about.
const objectName = "it"

// A storm is a crew of workers, and what the test does before and after.
type storm struct {
	name string
	crew []job
	// prepare returns the check to make once every worker is dead.
	prepare func(*run) (check func())
}

// A job sets a worker up, and returns one round of its work, which reports whether
// it got anything done.
type job func(*worker) (round func() bool)

var storms = slices.Concat(mailboxStorms(), topicStorms, syncStorms(), nameStorms)

// A worker is one life of a seat, in a child.
type worker struct {
	*ledger
	*rand.Rand
	dir   string
	index int
	seat  *seat
	life  int64
}

var workerRole = proctest.NewRole("worker", func(args []string) {
	which, index, seed := number(args[1]), number(args[2]), number(args[3])
	l, _ := openLedger(args[0])
	w := &worker{l, rand.New(rand.NewPCG(uint64(seed), 0)), objects(args[0]), index, &l.seats[index], int64(number(args[4]))}
	go func() { proctest.Hear() }() // which exits if the test has ended
	for round := storms[which].crew[index](w); ; {
		if round() {
			w.seat.rounds.Add(1)
		}
		if w.IntN(16) == 0 { // so that others run dry, and sleep
			time.Sleep(time.Duration(w.IntN(300)) * time.Microsecond)
		}
	}
})

func number(text string) int { return proctest.Must(strconv.Atoi(text)) }

func objects(dir string) string { return filepath.Join(dir, "objects") }

// patience returns a context that, one time in eight, ends very soon.
func (w *worker) patience() (context.Context, context.CancelFunc) {
	if w.IntN(8) > 0 {
		return context.Background(), func() {}
	}
	return context.WithTimeout(context.Background(), time.Duration(w.IntN(500))*time.Microsecond)
}

// A run is one storm, in the test's process.
type run struct {
	*testing.T
	*ledger
	dir string
	// handles, if set, gives each worker its inheritance.
	handles func() link.Handles
	// emptied, if set, is a further check of a mailbox that has been drained.
	emptied func(*box)
	// doubt is what the kills of each seat left unaccounted for.
	doubt [crewMost]int64

	home    string
	which   int
	rand    *rand.Rand
	workers []*proctest.Child
	kills   int
}

func (r *run) hire(seat int) {
	var handles link.Handles
	if r.handles != nil {
		handles = r.handles()
	}
	r.workers[seat] = workerRole.Start(r, handles, r.home,
		fmt.Sprint(r.which), fmt.Sprint(seat), fmt.Sprint(r.rand.Int()), fmt.Sprint(r.seats[seat].life.Add(1)))
}

func (r *run) kill(seat int) {
	r.condemn(seat)
	w := r.workers[seat]
	w.Kill()
	require.Equal(r, syscall.SIGKILL, w.Cmd.ProcessState.Sys().(syscall.WaitStatus).Signal(), "worker %d ended by itself", seat)
	r.doubt[seat] += r.vacate(seat)
	r.kills++
}

// until polls until there is no objection, while no worker may end.
func (r *run) until(objection func() error) {
	for deadline := time.Now().Add(proctest.Patience); ; time.Sleep(500 * time.Microsecond) {
		err := objection()
		if err == nil || time.Now().After(deadline) {
			require.NoError(r, err)
			return
		}
		for seat, w := range r.workers {
			select {
			case <-w.Lines: // they say nothing, so it was closed
				require.NotNil(r, w.Cmd.ProcessState, "worker %d ended by itself", seat)
			default:
			}
		}
	}
}

// awaitWork waits for a worker to get more done, so it finds one that is wedged or starved.
func (r *run) awaitWork(seat int) {
	rounds := &r.seats[seat].rounds
	before := rounds.Load()
	r.until(func() error {
		if rounds.Load() == before {
			return fmt.Errorf("worker %d gets nothing done after %d kills", seat, r.kills)
		}
		return nil
	})
}

func (r *run) rage(kills int) {
	for seat := range r.workers {
		r.hire(seat)
	}
	for r.kills < kills {
		// Sometimes two die together, and one may be only just starting.
		seats := r.rand.Perm(len(r.workers))[:1+r.rand.IntN(4)/3]
		r.awaitWork(seats[0])
		time.Sleep(time.Duration(r.rand.IntN(2000)) * time.Microsecond)
		for _, seat := range seats {
			r.kill(seat)
		}
		for _, seat := range seats {
			r.hire(seat)
		}
	}
	for seat := range r.workers {
		r.awaitWork(seat)
	}
	for seat := range r.workers {
		r.kill(seat)
	}
}

type figures struct{ kills, messages, calls, holds int64 }

// weather runs every storm, a few at a time, with at least so many kills in each.
func weather(t *testing.T, kills int) (total figures) {
	seed := uint64(number(cmp.Or(os.Getenv("PIPEPOST_SEED"), "1")))
	var mu sync.Mutex
	var all sync.WaitGroup
	places := make(chan struct{}, 3)
	for which, s := range storms {
		places <- struct{}{}
		all.Go(func() {
			defer func() { <-places }()
			t.Run(s.name, func(t *testing.T) {
				home := t.TempDir()
				l, unmap := openLedger(home)
				t.Cleanup(unmap)
				r := &run{
					T: t, ledger: l, dir: objects(home), home: home, which: which,
					rand: rand.New(rand.NewPCG(seed, uint64(which))), workers: make([]*proctest.Child, len(s.crew)),
				}
				check := s.prepare(r)
				r.rage(kills)
				check()
				// Until it execs, a child of another storm holds this process's bells open.
				r.until(func() error { return audit.Swept(r.dir) })
				mu.Lock()
				defer mu.Unlock()
				total.kills += int64(r.kills)
				total.messages += l.messages.Load()
				total.calls += l.calls.Load()
				total.holds += l.holds.Load()
			})
		})
	}
	all.Wait()
	return total
}

func report(t *testing.T, kills int) {
	start := time.Now()
	f := weather(t, kills)
	t.Logf("%d storms: %d kills, %d messages, %d calls, %d lock holds, %.1f s",
		len(storms), f.kills, f.messages, f.calls, f.holds, time.Since(start).Seconds())
}

func TestStorms(t *testing.T) { report(t, 6) }

func TestSoakStorms(t *testing.T) {
	if os.Getenv("PIPEPOST_SOAK") == "" {
		t.Skip("set PIPEPOST_SOAK=1 to run it")
	}
	report(t, 10_000/len(storms)+1)
}
