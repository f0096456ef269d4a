package sync_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	stdsync "sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	objects "github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

// The scenarios are trouble that users of other libraries have met.

func TestScenarioLockHolderDies(t *testing.T) {
	for name, news := range map[string]string{
		"mutex":                   "in, abandoned",
		"writers behind a writer": "in, abandoned",
		"readers behind a writer": "in, abandoned",
		"writers behind a reader": "in",
		"Mesa monitor":            "in", // it has rolled back, so there is nothing to repair
	} {
		t.Run(name, func(t *testing.T) {
			s := newStage(t, kindNamed(name), unrelated)
			a := keeping(s.actor())
			b := s.queue(s.actor())
			a.Kill()
			b.expect(news).leave()
			require.NoError(t, s.keep(proctest.Context(t), func() {}))
			b.tell("pass").through()
		})
	}
}

var condWaiter = proctest.NewRole("cond waiter", func(args []string) {
	c, m := proctest.Must(sync.OpenCond("c", sync.Dir(args[0]))), proctest.Must(sync.OpenMutex("m", sync.Dir(args[0])))
	proctest.Check(m.Lock(background))
	for {
		proctest.Check(c.Wait(background, m))
		proctest.Say("woke")
	}
})

func TestScenarioConditionWaiterDies(t *testing.T) {
	dir := t.TempDir()
	c := use(sync.OpenCond("c", sync.Dir(dir)))(t)
	wait := func(n int) *proctest.Child {
		child := condWaiter.Start(t, nil, dir)
		awaitWaiting(t, c, wait.Parked, n)
		return child
	}
	first, second := wait(1), wait(2)
	first.Kill()
	require.NoError(t, c.Signal())
	second.Expect("woke")
	first = wait(2)
	require.NoError(t, c.Broadcast())
	first.Expect("woke")
	second.Expect("woke")
}

func TestScenarioBarrierPartyDies(t *testing.T) {
	for victim := range 2 {
		dir := t.TempDir()
		rest := barriers(t, dir, 3, 4)
		var early []*proctest.Child
		for i := range 2 {
			early = append(early, barrierParty.Start(t, nil, dir, "4").Tell("wait"))
			awaitWaiting(t, rest[0], wait.Takers, i+1)
		}
		early[victim].Kill()
		for _, b := range rest[:2] {
			require.ErrorIs(t, errOf(b.Wait(proctest.Context(t))), sync.ErrBroken)
		}
		survivor := early[1-victim].Expect("broken")

		require.NoError(t, rest[0].Reset())
		survivor.Tell("wait")
		awaitWaiting(t, rest[0], wait.Takers, 1)
		together(t, len(rest), func(i int) error { return errOf(rest[i].Wait(t.Context())) })
		survivor.Expect("0")
	}
}

var permitHolder = proctest.NewRole("permit holder", func(args []string) {
	s := proctest.Must(sync.OpenSemaphore("permits", 0, sync.Dir(args[0])))
	if args[1] == "acquire" {
		proctest.Check(s.Acquire(background, 1))
	} else {
		proctest.Check(s.Wait(background))
	}
	proctest.Say("has one")
	proctest.Hear()
})

func TestScenarioSemaphoreTokensLeak(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := use(sync.OpenSemaphore("permits", 3, sync.Dir(dir)))(t)
	var holders []*proctest.Child
	for range 50 {
		child := permitHolder.Start(t, nil, dir, "acquire")
		if len(holders) == 3 {
			awaitWaiting(t, s, wait.Takers, 1)
			require.Empty(t, child.Lines, "a fourth holder")
			holders[0].Kill()
			holders = holders[1:]
		}
		holders = append(holders, child.Expect("has one"))
		is(t, 3-len(holders))(s.Value())
	}
	for _, child := range holders {
		child.Kill()
	}
	is(t, 3)(s.Value())
	permitHolder.Start(t, nil, dir, "wait").Expect("has one").Kill()
	is(t, 2)(s.Value())
	is(t, false)(s.TryAcquire(3))

	// Scenario: files left after a crash.
	require.NoError(t, s.Close())
	require.NoError(t, use(sync.OpenSemaphore("permits", 0, sync.Dir(dir)))(t).Close())
	require.Equal(t, []string{"permits"}, entries(t, dir))
}

var briefUser = proctest.NewRole("brief user", func(args []string) {
	proctest.Hear()
	proctest.Check(count(func(ctx context.Context, inside func()) error {
		for {
			m := proctest.Must(sync.OpenMutex("m", sync.Dir(args[0])))
			if err := errors.Join(between(m.Lock, m.Unlock)(ctx, inside), m.Close()); !errors.Is(err, sync.ErrGone) {
				return err
			}
		}
	}, args[0]))
})

var cleaner = proctest.NewRole("cleaner", func(args []string) {
	root := proctest.Must(names.FindRoot(args[0]))
	for said := false; ; time.Sleep(50 * time.Microsecond) {
		proctest.Must(objects.Sweep(root, true))
		err := sync.Remove("m", sync.Dir(args[0]))
		if !errors.Is(err, sync.ErrBusy) && !errors.Is(err, fs.ErrNotExist) {
			proctest.Check(err)
		}
		if err == nil && !said {
			said = true
			proctest.Say("removed")
		}
	}
})

func TestScenarioRemovingALockFileGivesTwoHolders(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, use(sync.OpenMutex("m", sync.Dir(dir)))(t).Close())
	remover := cleaner.Start(t, nil, dir).Expect("removed")
	var users []*proctest.Child
	for range 4 {
		users = append(users, briefUser.Start(t, nil, dir))
	}
	for _, user := range users {
		user.Tell()
	}
	for _, user := range users {
		user.Wait()
	}
	require.Equal(t, 4*countRounds, counted(t, dir))
	remover.Stop() // fails if it has met an error
}

func TestScenarioSomethingElseDeletesPartOfTheState(t *testing.T) {
	for kind, open := range openers {
		for _, attached := range []bool{false, true} {
			for _, file := range map[bool][]string{false: {names.ControlFile}, true: {names.ControlFile, names.DataFile}}[kind == "monitor"] {
				dir := t.TempDir()
				if o := use(open("x", sync.Dir(dir)))(t); !attached {
					require.NoError(t, o.Close())
				}
				require.NoError(t, os.Remove(filepath.Join(dir, "x", file)))
				if kind == "monitor" {
					require.ErrorIs(t, errOf(open("x", sync.Dir(dir))), sync.ErrCorrupt, file)
					require.NoError(t, sync.Remove("x", sync.Dir(dir)), file)
				}
				use(open("x", sync.Dir(dir)))(t)
			}
		}
	}

	t.Run("the FIFOs of the processes", func(t *testing.T) {
		proctest.NeedTimer(t) // since a ring cannot reach a bell that has no name
		s := newStage(t, kindNamed("mutex"), unrelated)
		holder := keeping(s.actor())
		waiter := s.queue(s.actor())
		proctest.Until(t, "it sleeps", func() bool { return sync.LinesOf(s.main()).Armed(wait.GuardLine(0)) })
		for _, name := range entries(t, s.dir) {
			if name != "main" {
				require.NoError(t, os.Remove(filepath.Join(s.dir, name)))
			}
		}
		holder.tell("leave")
		require.NotEmpty(t, next(t, waiter.lines), "it gets in, or gets an error")
	})
}

func TestScenarioALeakForEveryClientOrFailedOpen(t *testing.T) {
	proctest.NoLeaks(t)
	dir := sync.Dir(t.TempDir())
	for range 1000 {
		m := proctest.Must(sync.OpenMutex("m", dir))
		require.NoError(t, m.Lock(background))
		require.ErrorIs(t, errOf(sync.OpenEvent("m", dir)), sync.ErrMismatch)
		require.NoError(t, m.Close())
	}
}

// cpuTime returns what a child has used, to a hundredth of a second.
func cpuTime(pid int) time.Duration {
	stat := string(proctest.Must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
	fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:])
	return time.Duration(proctest.Must(strconv.Atoi(fields[11]))+proctest.Must(strconv.Atoi(fields[12]))) * 10 * time.Millisecond
}

func testIdleWaiter(t *testing.T, idle time.Duration) {
	proctest.NeedProc(t)
	t.Parallel()
	s := newStage(t, kindNamed("mutex"), unrelated)
	holder := keeping(s.self())
	passerBy := s.queue(s.actor())
	waiter := s.queue(s.actor())
	passerBy.Kill()
	used := cpuTime(waiter.PID())
	time.Sleep(idle)
	require.Less(t, cpuTime(waiter.PID())-used, 100*time.Millisecond)
	waiter.AwaitRest()
	holder.leave()
	waiter.through()
}

func TestScenarioASpinWhenTheWriterLeaves(t *testing.T) { testIdleWaiter(t, time.Second) }

func TestSoakASpinWhenTheWriterLeaves(t *testing.T) {
	if os.Getenv("PIPEPOST_SOAK") == "" {
		t.Skip("set PIPEPOST_SOAK=1")
	}
	testIdleWaiter(t, 10*time.Second)
}

func TestScenarioTwoUsersCollide(t *testing.T) {
	for range 2 {
		dir := t.TempDir()
		is(t, true)(use(sync.OpenMutex("collide", sync.Dir(dir)))(t).TryLock())
		require.Contains(t, entries(t, dir), "collide")
	}
	require.NotContains(t, entries(t, os.Getenv("PIPEPOST_DIR")), "collide")
}

// Cancellation races with the keeper's leaving 10,000 times over all the kinds.
// Either the waiter got in, or what it waited for is still there.
func TestScenarioNoCancellation(t *testing.T) {
	forEach(t, exclusive, []cast{separate}, func(t *testing.T, s *stage) {
		other, patient := use(s.open(s.dir, named), nil)(t), proctest.Context(t)
		require.NoError(t, s.keep(patient, func() {}))
		for round := range 1000 {
			ctx, cancel := context.WithCancel(patient)
			entered, result := false, make(chan error)
			require.NoError(t, s.pass(patient, func() {
				go func() { result <- other.pass(ctx, func() { entered = true }) }()
				for round%4 == 0 && waiting(s.main(), s.list) == 0 && patient.Err() == nil {
					runtime.Gosched()
				}
				go cancel()
			}))
			if err := <-result; !entered || err != nil {
				require.ErrorIs(t, err, context.Canceled)
				require.False(t, entered)
			}
			cancel()
		}
		require.Zero(t, waiting(s.main(), anyList))
	})
}

func TestSignalThatRacesCancellationIsNotLost(t *testing.T) {
	forEach(t, ordered, []cast{separate}, func(t *testing.T, s *stage) {
		if s.list != wait.Parked {
			return
		}
		patient := proctest.Context(t)
		for range 100 {
			ctx, cancel := context.WithCancel(patient)
			var results []func() error
			for i, ctx := range []context.Context{ctx, patient} {
				results = append(results, start(t, func() error { return s.pass(ctx, func() {}) }))
				for waiting(s.main(), s.list) <= i && patient.Err() == nil {
					runtime.Gosched()
				}
			}
			go cancel()
			require.NoError(t, s.keep(patient, func() {}))
			require.Contains(t, []string{"out", "cancelled"}, outcome(results[0]()))
			require.NoError(t, results[1](), "it gets the signal, from the keeper or from the first")
		}
	})
}

// A stepped context shows its deadline as a wall clock that was set back would.
type stepped struct{ context.Context }

func (c stepped) Deadline() (time.Time, bool) {
	deadline, ok := c.Context.Deadline()
	return deadline.Round(0).Add(2 * time.Minute), ok
}

func TestScenarioClockChangeStretchesATimeout(t *testing.T) {
	forEach(t, held, []cast{unrelated}, func(t *testing.T, s *stage) {
		holder := keeping(s.actor())
		for _, name := range entries(t, s.dir) {
			require.NoError(t, os.Chtimes(filepath.Join(s.dir, name), time.Unix(0, 0), time.Unix(0, 0)))
		}
		ctx := stepped{proctest.Soon(t)}
		wait := start(t, func() error { return s.pass(ctx, func() { t.Error("the holder was judged stale") }) })
		require.ErrorIs(t, wait(), context.DeadlineExceeded)
		holder.leave()
	})
}

func TestScenarioSignalsBreakWaits(t *testing.T) {
	forEach(t, 0, []cast{children}, func(t *testing.T, s *stage) {
		keeper := keeping(s.self())
		first, second := s.queue(s.actor()), s.queue(s.neighbour())
		for i := range 1000 {
			require.NoError(t, first.Cmd.Process.Signal([]os.Signal{syscall.SIGURG, syscall.SIGWINCH, syscall.SIGCHLD}[i%3]))
		}
		require.Empty(t, first.lines)
		keeper.tell("leave")
		first.expect("in").tell("leave")
		second.through()
		first.expect("out")
	})
}

func TestScenarioStartUpOrderNeedsSleeps(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	for round := range 100 {
		var all [3]*sync.Semaphore
		together(t, len(all), func(i int) (err error) {
			if all[i], err = sync.OpenSemaphore(strconv.Itoa(round), 1, dir); err != nil {
				return err
			}
			return all[i].Post()
		})
		for _, s := range all {
			is(t, 1+len(all))(s.Value())
			require.NoError(t, s.Close())
		}
	}
}

func TestScenarioChildDiesBeforeItConnects(t *testing.T) {
	proctest.NoLeaks(t)
	dir := t.TempDir()
	m := use(sync.OpenMutex("m", sync.Dir(dir)))(t)
	require.ErrorIs(t, link.Start(exec.Command(filepath.Join(dir, "missing")), link.Handles{"m": m}), fs.ErrNotExist)
	proctest.Launch(t, exec.Command("true"), link.Handles{"m": m}).Wait()
	is(t, true)(m.TryLock())
	require.False(t, m.Abandoned())
	require.NoError(t, errors.Join(m.Close(), sync.Remove("m", sync.Dir(dir))))
	require.Empty(t, entries(t, dir))
}

// Three hogs keep the gate without a break, each for longer at a time than
// newcomers may overtake. So none may get in more than twice while B is in line.
func TestScenarioOneProcessStarvesTheRest(t *testing.T) {
	const hogs = 3
	forEach(t, held, []cast{unrelated}, func(t *testing.T, s *stage) {
		b, block := s.actor(), sync.BlockOf(s.main())
		var passed, rounds atomic.Int64
		hold := func() {
			for e := range wait.Records(block) {
				if pid, _ := block.Who(e.Ref()); pid == b.PID() {
					passed.Add(1)
					break
				}
			}
			rounds.Add(1)
			proctest.OutlastOvertaking()
		}
		ctx, stop := context.WithCancel(t.Context())
		var all stdsync.WaitGroup
		defer all.Wait()
		defer stop()
		for range hogs {
			g := use(s.open(s.dir, named), nil)(t)
			all.Go(func() {
				for g.keep(ctx, hold) == nil {
				}
			})
		}
		proctest.Until(t, "the hogs are busy", func() bool { return rounds.Load() >= hogs })
		b.tell("pass").through()
		require.LessOrEqual(t, passed.Load(), int64(2*hogs))
	})
}
