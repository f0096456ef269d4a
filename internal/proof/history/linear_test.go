package history_test

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	stdsync "sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

const (
	processes  = 3
	goroutines = 2 // in each, on one handle
	clients    = processes * goroutines
	auditor    = clients // the test itself, which looks at what is left
	turns      = 200
	// The clients wait for one another this often, so that none runs ahead alone.
	turnsApart = 20
)

// A client makes random calls, and records them.
type client struct {
	*rand.Rand
	id      int
	drive   driver
	history []call

	held    int // permits, the lock, or the id of a loan
	surplus int // messages sent, less those received
}

func (cl *client) do(v verb, n int) (result int, ok bool) {
	c := call{Client: cl.id, Verb: v, N: n, Try: cl.IntN(2) == 0}
	c = cl.drive.perform(c, time.Duration(cl.Int64N(int64(2*time.Millisecond))))
	cl.history = append(cl.history, c)
	return c.N, c.Outcome == done
}

// A game is how clients use one kind of object. They hold nothing after the last turn.
type game struct {
	inherit func(firstClient int) (newDriver func() driver)
	play    func(cl *client, turnsLeft int)
}

func inheriting[H any](inherit func(string) (H, error), drive func(H) driver) func(int) func() driver {
	return func(int) func() driver {
		h := proctest.Must(inherit("object"))
		return func() driver { return drive(h) }
	}
}

var games = map[string]game{
	"mailbox":   {inheriting(mailbox.Inherit[[]byte], driveBox), playBox},
	"topic":     {inheritTopic, playTopic},
	"mutex":     {inheriting(sync.InheritMutex, func(m *sync.Mutex) driver { return driveMutex(m) }), playMutex},
	"semaphore": {inheriting(sync.InheritSemaphore, driveSemaphore), playSemaphore},
}

// playBox keeps the backlog short, since the search for an order grows
// exponentially with it.
func playBox(cl *client, turnsLeft int) {
	switch choice := cl.IntN(8); {
	case cl.held != 0 && (choice < 4 || turnsLeft == 0):
		cl.do([]verb{ack, requeue}[choice%2], cl.held)
		cl.held = 0
	case turnsLeft == 0:
	case turnsLeft == turnsApart/2 && cl.id == 0:
		cl.do(seal, 0)
	case choice >= 4 && cl.surplus < 2:
		if _, ok := cl.do(send, 1+turnsLeft*clients+cl.id); ok {
			cl.surplus++
		}
	case choice%4 == 0 && cl.held == 0:
		if id, ok := cl.do(accept, 0); ok {
			cl.held = id
		}
	default:
		cl.do(receive, 0)
		cl.surplus = max(cl.surplus-1, 0)
	}
}

func playMutex(cl *client, turnsLeft int) {
	if cl.held != 0 {
		cl.do(unlock, 0)
		cl.held = 0
	} else if turnsLeft > 0 {
		if _, ok := cl.do(lock, 0); ok {
			cl.held = 1
		}
	}
}

func playSemaphore(cl *client, turnsLeft int) {
	switch choice := cl.IntN(8); {
	case cl.held != 0 && (choice < 6 || turnsLeft == 0):
		cl.do(release, cl.held)
		cl.held = 0
	case choice < 4 && turnsLeft > 0:
		if n, ok := cl.do(acquire, 1+choice%3); ok {
			cl.held = n
		}
	default:
		cl.do([]verb{wait, post, value}[cl.IntN(3)], 0)
	}
}

var player = proctest.NewRole("player", func(args []string) {
	g, process, seed := games[args[0]], proctest.Must(strconv.Atoi(args[1])), proctest.Must(strconv.ParseUint(args[2], 0, 64))
	newDriver, together := g.inherit(process*goroutines), proctest.Must(sync.InheritBarrier("together"))
	defer together.Close()
	var all stdsync.WaitGroup
	var own [goroutines]client
	for i := range own {
		id := process*goroutines + i
		own[i] = client{Rand: rand.New(rand.NewPCG(seed, uint64(id))), id: id, drive: newDriver()}
		all.Go(func() {
			for left := turns; left >= 0; left-- {
				if left%turnsApart == 0 {
					proctest.Must(together.Wait(context.Background()))
				}
				g.play(&own[i], left)
			}
			proctest.Must(together.Wait(context.Background())) // since a subscription ends with its process
		})
	}
	all.Wait()
	for _, cl := range own {
		for _, c := range cl.history {
			proctest.Say(string(proctest.Must(json.Marshal(c))))
		}
	}
	proctest.Say("end")
})

// record has the processes play a game on the object, and returns their calls.
func record(t *testing.T, game string, object link.Handle) (history []call) {
	together, err := sync.OpenBarrier("", clients, sync.Dir(t.TempDir()))
	require.NoError(t, err)
	defer together.Close()
	var children []*proctest.Child
	for i := range processes {
		handles := link.Handles{"object": object, "together": together}
		children = append(children, player.Start(t, handles, game, strconv.Itoa(i), flag.Lookup("rapid.seed").Value.String()))
	}
	for _, child := range children {
		for line := child.Line(); line != "end"; line = child.Line() {
			var c call
			require.NoError(t, json.Unmarshal([]byte(line), &c))
			history = append(history, c)
		}
		child.Wait()
	}
	slices.SortFunc(history, func(a, b call) int { return cmp.Compare(a.Start, b.Start) })
	return history
}

func audit(d driver, v verb) call {
	return d.perform(call{Client: auditor, Verb: v, Try: true}, proctest.Patience)
}

// requireLinearizable also makes sure that the verdict is worth something: the same
// history must fail once a call with the given verb, which succeeded, is struck out.
func requireLinearizable(t *testing.T, history []call, needed verb, check func([]call) porcupine.CheckResult) {
	t.Helper()
	if result := check(history); result != porcupine.Ok {
		var listing strings.Builder
		for _, c := range history {
			fmt.Fprintf(&listing, "%+v\n", c)
		}
		require.FailNow(t, "the history is "+string(result), listing.String())
	}
	i := slices.IndexFunc(history, func(c call) bool { return c.Verb == needed && c.Outcome == done })
	require.NotEqual(t, -1, i, "no %s succeeded", needed)
	require.Equal(t, porcupine.Illegal, check(slices.Delete(slices.Clone(history), i, i+1)))
}

func TestMailboxHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	for _, s := range shapes() {
		t.Run(s.String(), func(t *testing.T) {
			t.Parallel()
			m, err := s.create(t.TempDir())
			require.NoError(t, err)
			defer m.Close()
			history := record(t, "mailbox", m.AsCoOwner())
			for more := true; more; more = history[len(history)-1].Outcome == done {
				history = append(history, audit(driveBox(m), receive))
			}
			requireLinearizable(t, history, accept, func(h []call) porcupine.CheckResult { return checkBox(s.model(), h) })
		})
	}
}

func TestMutexHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	m, err := sync.OpenMutex("", sync.Dir(t.TempDir()))
	require.NoError(t, err)
	defer m.Close()
	history := append(record(t, "mutex", m), audit(driveMutex(m), lock))
	requireLinearizable(t, history, unlock, func(h []call) porcupine.CheckResult { return check(lockModel{}, h) })
}

func TestSemaphoreHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	initial := permitModel{ceiling: 5, pool: 3}
	s, err := sync.OpenSemaphore("", initial.pool, sync.Ceiling(initial.ceiling), sync.Dir(t.TempDir()))
	require.NoError(t, err)
	defer s.Close()
	history := append(record(t, "semaphore", s), audit(driveSemaphore(s), value))
	requireLinearizable(t, history, acquire, func(h []call) porcupine.CheckResult { return check(initial, h) })
}
