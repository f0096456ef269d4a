package sync_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/sync"
)

// act uses a gate as it is told to, and says what happens.
func act(g gate, dir string, orders <-chan string, say func(string)) {
	ctx, cancel := context.WithCancel(background)
	leave := make(chan struct{}, 1)
	defer close(leave)
	inside := func() {
		if g.abandoned != nil && g.abandoned() {
			say("in, abandoned")
		} else {
			say("in")
		}
		<-leave
	}
	for order := range orders {
		switch ctx := ctx; order {
		case "keep":
			go func() { say(outcome(g.keep(ctx, inside))) }()
		case "pass":
			go func() { say(outcome(g.pass(ctx, inside))) }()
		case "count":
			say(outcome(count(g.pass, dir)))
		case "leave":
			leave <- struct{}{}
		case "close":
			proctest.Check(g.main().Close())
		}
		if order == "cancel" {
			cancel()
			ctx, cancel = context.WithCancel(background)
		}
	}
	cancel()
}

func outcome(err error) string {
	switch {
	case err == nil:
		return "out"
	case errors.Is(err, context.Canceled):
		return "cancelled"
	case errors.Is(err, fs.ErrClosed):
		return "closed"
	case errors.Is(err, sync.ErrBroken):
		return "broken"
	}
	return strconv.Quote(err.Error())
}

const countRounds = 100

// count adds to a file's length in a way that loses updates without a lock.
func count(lock passage, dir string) error {
	f, err := os.OpenFile(filepath.Join(dir, ".counter"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	for i := 0; i < countRounds && err == nil; i++ {
		err = lock(background, func() {
			size := proctest.Must(f.Seek(0, io.SeekEnd))
			if i%20 == 0 {
				time.Sleep(100 * time.Microsecond) // long enough for the others to sleep
			}
			proctest.Must(f.WriteAt([]byte{1}, size))
		})
	}
	return err
}

func counted(t testing.TB, dir string) int {
	info, err := os.Stat(filepath.Join(dir, ".counter"))
	require.NoError(t, err)
	return int(info.Size())
}

var actorRole = proctest.NewRole("actor", func(args []string) {
	name, dir, how := args[0], args[1], args[2]
	orders := make(chan string)
	go act(kindNamed(name).open(dir, how), dir, orders, func(line string) { proctest.Say(line) })
	for {
		orders <- proctest.Hear()
	}
})

// An actor is a goroutine or a child process that runs act.
type actor struct {
	*proctest.Child // nil for a goroutine

	t     testing.TB
	send  func(string)
	lines <-chan string
}

func (a *actor) tell(order string) *actor {
	a.send(order)
	return a
}

func (a *actor) expect(want string) *actor {
	a.t.Helper()
	require.Equal(a.t, want, next(a.t, a.lines))
	return a
}

func (a *actor) leave() {
	a.t.Helper()
	a.tell("leave").expect("out")
}

// through requires that the actor gets in, and sees it out.
func (a *actor) through() {
	a.t.Helper()
	a.expect("in").leave()
}

// A cast says what the actors are, and how they reach the object.
type cast struct {
	name, how string
}

var (
	unrelated = cast{"processes by name", named}
	children  = cast{"children that inherit", unnamed}
	separate  = cast{"goroutines with own handles", named}
	sharing   = cast{"goroutines with one handle", unnamed}
)

// A stage is one gate, with the test's own handle on it.
type stage struct {
	kind
	gate
	t    *testing.T
	cast cast
	dir  string
}

func newStage(t *testing.T, k kind, c cast) *stage {
	dir := t.TempDir()
	return &stage{k, use(k.open(dir, c.how), nil)(t), t, c, dir}
}

func (s *stage) actor() *actor {
	var child *proctest.Child
	switch s.cast {
	case sharing, separate:
		return s.neighbour()
	case unrelated:
		child = actorRole.Start(s.t, nil, s.name, s.dir, named)
	case children:
		child = actorRole.Start(s.t, s.handles, s.name, s.dir, inherited)
	}
	return &actor{child, s.t, func(order string) { child.Tell(order) }, child.Lines}
}

// self returns an actor on the test's own handle.
func (s *stage) self() *actor { return s.goroutine(s.gate) }

// neighbour returns an actor that costs no process, where the object allows one.
func (s *stage) neighbour() *actor {
	switch {
	case s.cast.how == named:
		return s.goroutine(use(s.open(s.dir, named), nil)(s.t))
	case s.has(oneOwner):
		return s.actor()
	}
	return s.self()
}

func (s *stage) goroutine(g gate) *actor {
	orders, lines := make(chan string, 8), make(chan string, 8)
	s.t.Cleanup(func() { close(orders) })
	go act(g, s.dir, orders, func(line string) { lines <- line })
	return &actor{nil, s.t, func(order string) { orders <- order }, lines}
}

func keeping(a *actor) *actor {
	a.t.Helper()
	return a.tell("keep").expect("in")
}

// queue sends the actor to the gate, and returns once it waits there.
func (s *stage) queue(a *actor) *actor {
	s.t.Helper()
	n := waiting(s.main(), s.list)
	a.tell("pass")
	awaitWaiting(s.t, s.main(), s.list, n+1)
	return a
}

// forEach runs a test on each primitive that has the traits, with each cast.
func forEach(t *testing.T, traits trait, casts []cast, test func(*testing.T, *stage)) {
	for _, k := range kinds {
		for _, c := range casts {
			if k.has(traits) && (c != sharing || !k.has(oneOwner)) {
				t.Run(k.name+"/"+c.name, func(t *testing.T) {
					t.Parallel()
					test(t, newStage(t, k, c))
				})
			}
		}
	}
}
