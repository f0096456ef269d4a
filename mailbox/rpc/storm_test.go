package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

// In a storm, processes are killed at random. Handlers and callers each append a
// line to a ledger, which outlives them, and the test audits it at the end.

// An entry asks a handler to write in a ledger that it ran the call with this id.
type entry struct{ Ledger, ID string }

func recordEntry(_ context.Context, e entry) (int, error) {
	note(e.Ledger, "ran", e.ID)
	return os.Getpid(), nil
}

func note(ledger, what string, about any) {
	f := proctest.Must(os.OpenFile(ledger, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600))
	defer f.Close()
	// A kill can cut a write short, so a line also begins with a newline.
	proctest.Must(fmt.Fprintf(f, "\n%s %v;\n", what, about))
}

// readLedger counts the notes of each kind, by what they are about.
func readLedger(ledger string) map[string]map[string]int {
	notes := map[string]map[string]int{}
	text, _ := os.ReadFile(ledger) // it is missing until the first note
	for line := range strings.Lines(string(text)) {
		if line, whole := strings.CutSuffix(line, ";\n"); whole {
			what, about, _ := strings.Cut(line, " ")
			if notes[what] == nil {
				notes[what] = map[string]int{}
			}
			notes[what][about]++
		}
	}
	return notes
}

// callUntil makes calls and reads streams until stopping ends, and notes each outcome.
func callUntil(stopping context.Context, to rpc.Target, ledger string) {
	outcome := func(what, id string, err error) {
		switch {
		case err == nil:
			note(ledger, what, id)
		case errors.Is(err, mailbox.ErrPeerDied), what == "streamed" && errors.Is(err, mailbox.ErrGone):
			note(ledger, "interrupted", id)
		default:
			note(ledger, "wrong", err)
		}
	}
	var callers sync.WaitGroup
	for caller := range 3 {
		callers.Go(func() {
			for i := 0; stopping.Err() == nil; i++ {
				id := fmt.Sprint(os.Getpid(), "-", caller, "-", i)
				if caller > 0 {
					outcome("answered", id, errorOf(record.Call(context.Background(), to, entry{ledger, id})))
					continue
				}
				const length = 2000
				items, err := collect(count.Call(context.Background(), to, length))
				if !assert.ObjectsAreEqual(upTo(len(items)), items) || err == nil && len(items) != length {
					err = fmt.Errorf("%d items that are not what was sent", len(items))
				}
				outcome("streamed", id, err)
			}
		})
	}
	callers.Wait()
}

// callerRole calls the service, or a pool of its own, until it is told to stop.
// Then it says what it has leaked.
var callerRole = proctest.NewRole("caller", func(args []string) {
	ledger, leaks := args[1], proctest.WatchLeaks()
	var to interface {
		rpc.Target
		Close() error
	} = rpc.NewClient(service)
	if args[0] == "pool" {
		to = proctest.Must(rpc.NewPool(context.Background(), 2, nil))
	}
	stopping, stop := context.WithCancel(context.Background())
	called := inBackground(func() error {
		callUntil(stopping, to, ledger)
		return to.Close()
	})
	for order := proctest.Hear(); order != "stop"; order = proctest.Hear() {
		delay := proctest.Must(time.ParseDuration(strings.TrimPrefix(order, "kill a worker after ")))
		if worker, err := pid.Call(stopping, to, struct{}{}); err == nil {
			time.Sleep(delay)
			_ = syscall.Kill(worker, syscall.SIGKILL)
		}
		proctest.Say("done")
	}
	stop()
	proctest.Check(<-called)
	proctest.Say(leaks())
})

type storm struct {
	*scene
	*rand.Rand
	ledger string
}

func newStorm(t *testing.T) *storm {
	return &storm{newScene(t), rand.New(rand.NewPCG(17, 1)), filepath.Join(t.TempDir(), "ledger")}
}

// pause lets the ledger grow, so that every round finds work in progress, and then
// waits a random time more.
func (s *storm) pause() {
	size := func() int64 {
		if info, err := os.Stat(s.ledger); err == nil {
			return info.Size()
		}
		return 0
	}
	before := size()
	proctest.Until(s, "calls are made", func() bool { return size() > before+200 })
	time.Sleep(s.upTo(3 * time.Millisecond))
}

func (s *storm) upTo(most time.Duration) time.Duration { return time.Duration(s.Int64N(int64(most))) }

// rounds yields n times, and then until the ledger has every kind of outcome.
func (s *storm) rounds(n int) func(yield func() bool) {
	lacking := func() bool {
		notes := readLedger(s.ledger)
		return notes["answered"] == nil || notes["streamed"] == nil || notes["interrupted"] == nil
	}
	return func(yield func() bool) {
		for i := 0; i < n || lacking(); i++ {
			require.Less(s, i, 20*n, "some outcome never occurs")
			if s.pause(); !yield() {
				return
			}
		}
	}
}

func (s *storm) audit(callers []*proctest.Child) {
	for _, caller := range callers { // each returns only once all its calls have
		caller.Tell("stop").Expect("[]").Wait()
	}
	notes := readLedger(s.ledger)
	assert.Empty(s, notes["wrong"])
	for id, runs := range notes["ran"] {
		require.Equal(s, 1, runs, "runs of call %s", id)
	}
	for id := range notes["answered"] {
		require.Equal(s, 1, notes["ran"][id], "runs of call %s, which was answered", id)
	}
	s.Logf("%d calls answered, %d streams whole, %d interrupted", len(notes["answered"]), len(notes["streamed"]), len(notes["interrupted"]))
}

func serviceStorm(t *testing.T, rounds int) {
	s := newStorm(t)
	startCaller := func() *proctest.Child { return callerRole.Start(t, nil, "client", s.ledger) }
	server, callers := s.startServer(2), []*proctest.Child{startCaller(), startCaller()}
	for range s.rounds(rounds) {
		if victim := s.IntN(5); victim < len(callers) {
			callers[victim].Kill()
			callers[victim] = startCaller()
			continue
		} else if victim == len(callers) { // a stop that the kill may interrupt
			require.NoError(t, server.Cmd.Process.Signal(syscall.SIGTERM))
			time.Sleep(s.upTo(2 * time.Millisecond))
		}
		server.Kill()
		server = s.startServer(2)
	}
	s.audit(callers)
	server.Kill()
	require.NoError(t, standard().Serve(proctest.Cancelled(), service)) // a successor clears up
}

func poolStorm(t *testing.T, rounds int) {
	s := newStorm(t)
	var owners []*proctest.Child
	startOwner := func() *proctest.Child {
		owners = append(owners, callerRole.Start(t, nil, "pool", s.ledger))
		return owners[len(owners)-1]
	}
	owner := startOwner()
	for range s.rounds(rounds) {
		if s.IntN(4) > 0 {
			owner.Tell("kill a worker after", s.upTo(time.Millisecond)).Expect("done")
			continue
		}
		owner.Kill()
		if owner = startOwner(); s.IntN(2) == 0 { // perhaps while its workers start
			time.Sleep(s.upTo(20 * time.Millisecond))
			owner.Kill()
			owner = startOwner()
		}
	}
	s.audit([]*proctest.Child{owner})
	for _, owner := range owners { // its workers share its output, which ends with the last of them
		select {
		case line, more := <-owner.Lines:
			assert.False(t, more, line)
		case <-time.After(proctest.Patience):
			assert.Fail(t, "a worker has outlived its owner")
		}
	}
}

func TestClientsAndServersAreKilledAtRandom(t *testing.T)    { serviceStorm(t, 40) }
func TestWorkersAndTheirOwnerAreKilledAtRandom(t *testing.T) { poolStorm(t, 40) }

func TestSoakRandomKills(t *testing.T) {
	if os.Getenv("PIPEPOST_SOAK") == "" {
		t.Skip("set PIPEPOST_SOAK=1 to run it")
	}
	t.Run("service", func(t *testing.T) { serviceStorm(t, 1000) })
	t.Run("pool", func(t *testing.T) { poolStorm(t, 1000) })
}
