//go:build linux && !portable

package sync_test

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/sync"
)

var (
	low    = sys.Priority{Nice: 15}
	middle = sys.Priority{Nice: 5}
	high   = sys.Priority{Nice: -5}
	urgent = sys.Priority{Policy: unix.SCHED_FIFO, RealTime: 1}
)

// The ranked role runs at the priority in its argument, and works on the mutexes that it is told to.
var rankedRole = proctest.NewRole("ranked", func(args []string) {
	own := sys.PriorityIn(proctest.Must(strconv.ParseUint(args[1], 10, 64)))
	for !hasPriority(os.Getpid(), own) {
		for _, thread := range sys.Threads(os.Getpid()) {
			proctest.Check(sys.SetPriority(thread, own))
		}
	}
	mutexes := map[string]*sync.Mutex{}
	for _, name := range []string{"a", "b"} {
		mutexes[name] = proctest.Must(sync.OpenMutex(name, sync.Dir(args[0])))
	}
	for proctest.Say("ready"); ; proctest.Say("done") {
		switch verb, name, _ := strings.Cut(proctest.Hear(), " "); verb {
		case "lock":
			proctest.Check(mutexes[name].Lock(context.Background()))
		case "unlock":
			proctest.Check(mutexes[name].Unlock())
		case "close":
			proctest.Check(mutexes[name].Close())
		case "grow":
			startThreads(8)
		case "renounce":
			proctest.Check(syscall.Setuid(65534))
		}
	}
})

func startThreads(n int) {
	for started := make(chan struct{}); n > 0; n-- {
		go func() {
			runtime.LockOSThread()
			started <- struct{}{}
			select {}
		}()
		<-started
	}
}

func prioritiesOf(pid int) (all []sys.Priority) {
	for _, thread := range sys.Threads(pid) {
		if p, err := sys.PriorityOf(thread); err == nil && !slices.Contains(all, p) {
			all = append(all, p)
		}
	}
	return all
}

func hasPriority(pid int, p sys.Priority) bool {
	return slices.Equal(prioritiesOf(pid), []sys.Priority{p})
}

// A ladder is two mutexes with priority inheritance, a and b.
type ladder struct {
	*testing.T
	dir     string
	mutexes map[string]*sync.Mutex
}

func newLadder(t *testing.T, opts ...sync.Option) ladder {
	t.Parallel()
	allowed := make(chan error)
	go func() {
		runtime.LockOSThread() // so that the thread ends with the goroutine
		allowed <- sys.SetPriority(0, urgent)
	}()
	proctest.Need(t, <-allowed, "run it as root, where real-time priorities are allowed")
	l := ladder{t, t.TempDir(), map[string]*sync.Mutex{}}
	for _, name := range []string{"a", "b"} {
		l.mutexes[name] = use(sync.OpenMutex(name, append(opts, sync.Dir(l.dir))...))(t)
	}
	return l
}

type ranked struct {
	*proctest.Child
	ladder
}

func (l ladder) at(p sys.Priority) ranked {
	return ranked{rankedRole.Start(l, nil, l.dir, fmt.Sprint(p.Word())).Expect("ready"), l}
}

func (r ranked) does(command string) ranked {
	r.Tell(command).Expect("done")
	return r
}

// waitsFor returns once the process is asleep in the line of a mutex.
func (r ranked) waitsFor(name string) ranked {
	before := waiting(r.mutexes[name], anyList)
	r.Tell("lock", name)
	awaitWaiting(r, r.mutexes[name], anyList, before+1)
	return r
}

func (r ranked) risesTo(p sys.Priority) {
	r.Helper()
	proctest.Until(r, fmt.Sprint("every thread has ", p), func() bool { return hasPriority(r.PID(), p) })
}

func (r ranked) isAt(p sys.Priority) {
	r.Helper()
	require.Equal(r, []sys.Priority{p}, prioritiesOf(r.PID()))
}

func TestHolderRunsAtItsMostUrgentWaitersPriorityUntilItLetsGo(t *testing.T) {
	for _, release := range []string{"unlock a", "close a"} {
		t.Run(release, func(t *testing.T) {
			l := newLadder(t, sync.PriorityInheritance())
			holder := l.at(low).does("lock a")
			next := l.at(middle).waitsFor("a")
			holder.risesTo(middle)
			holder.does("grow")
			last := l.at(urgent).waitsFor("a")
			holder.risesTo(urgent)
			holder.does("grow").does(release).isAt(low)

			next.Expect("done")
			next.risesTo(urgent)
			next.does("unlock a").isAt(middle)
			last.Expect("done")
			last.does("unlock a").isAt(urgent)
		})
	}
}

func TestHolderIsLoweredThoughItsWaiterHasDied(t *testing.T) {
	l := newLadder(t, sync.PriorityInheritance())
	holder := l.at(low).does("lock a")
	waiter := l.at(urgent).waitsFor("a")
	holder.risesTo(urgent)
	waiter.Kill()
	holder.does("unlock a").isAt(low)
}

func TestNestedMutexesEachKeepTheirWaitersPriority(t *testing.T) {
	for name, c := range map[string]struct {
		a, b, between sys.Priority
		first, second string
	}{
		"the lesser comes first and is unlocked first":  {middle, high, high, "a", "b"},
		"the lesser comes first and is unlocked last":   {middle, high, middle, "b", "a"},
		"the greater comes first and is unlocked first": {urgent, middle, middle, "a", "b"},
		"the greater comes first and is unlocked last":  {high, middle, high, "b", "a"},
		"equals": {high, high, high, "a", "b"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLadder(t, sync.PriorityInheritance())
			holder := l.at(low).does("lock a").does("lock b")
			l.at(c.a).waitsFor("a")
			holder.risesTo(c.a)
			l.at(c.b).waitsFor("b")
			if c.b.Urgency() > c.a.Urgency() {
				holder.risesTo(c.b)
			}
			holder.does("unlock " + c.first).isAt(c.between)
			holder.does("grow").does("unlock " + c.second).isAt(low)
		})
	}
}

func TestRaisedHolderPassesItsPriorityOnWhenItBeginsToWait(t *testing.T) {
	l := newLadder(t, sync.PriorityInheritance())
	last, between := l.at(low).does("lock b"), l.at(low).does("lock a")
	l.at(high).waitsFor("a")
	between.risesTo(high)
	between.waitsFor("b")
	last.risesTo(high)
	last.does("unlock b").isAt(low)
	between.Expect("done")
	between.does("unlock b").does("unlock a").isAt(low)
}

func TestMutexStillExcludesWhereNobodyIsRaised(t *testing.T) {
	for name, c := range map[string]struct {
		opts           []sync.Option
		holder, waiter sys.Priority
		command        string
	}{
		"without the option":   {nil, low, high, "nothing"},
		"a less urgent waiter": {[]sync.Option{sync.PriorityInheritance()}, high, low, "nothing"},
		"without privilege":    {[]sync.Option{sync.PriorityInheritance(), sync.Perm(0o666)}, low, high, "renounce"},
	} {
		t.Run(name, func(t *testing.T) {
			l := newLadder(t, c.opts...)
			require.NoError(t, os.Chmod(l.dir, 0o777))
			holder := l.at(c.holder).does("lock a")
			waiter := l.at(c.waiter).does(c.command).waitsFor("a")
			holder.isAt(c.holder)
			holder.does("unlock a").isAt(c.holder)
			waiter.Expect("done")
		})
	}
}

func TestPriorityInheritanceIsFixedWhenAMutexIsMade(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	use(sync.OpenMutex("plain", dir))(t)
	require.ErrorIs(t, errOf(sync.OpenMutex("plain", dir, sync.PriorityInheritance())), sync.ErrMismatch)
	require.ErrorIs(t, errOf(sync.OpenRWMutex("other", dir, sync.PriorityInheritance())), fs.ErrInvalid)
}

func TestRemovedMutexWithInheritanceIsNotHeld(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	removed := use(sync.OpenMutex("removed", dir, sync.PriorityInheritance()))(t)
	require.NoError(t, sync.Remove("removed", dir))
	require.ErrorIs(t, removed.Lock(background), sync.ErrGone)
	require.ErrorIs(t, removed.Unlock(), sync.ErrNotHeld)
}
