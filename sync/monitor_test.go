package sync_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

// A diary is a monitor in which each procedure notes that it ran.
type (
	diary = sync.Monitor[[]string]
	page  = sync.Section[[]string]
)

var disciplines = map[string][]sync.Option{"Mesa": nil, "Hoare": {sync.Hoare()}, "Hansen": {sync.Hansen()}}

func openDiary(t *testing.T, discipline string) *diary {
	return use(sync.OpenMonitor("", []string{}, append(disciplines[discipline], sync.Dir(t.TempDir()))...))(t)
}

func underEach(t *testing.T, names string, test func(t *testing.T, m *diary)) {
	for name := range strings.FieldsSeq(names) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, openDiary(t, name))
		})
	}
}

const everyDiscipline = "Mesa Hoare Hansen"

func stateOf[T any](t testing.TB, m *sync.Monitor[T]) (state T) {
	t.Helper()
	require.NoError(t, m.Do(proctest.Context(t), func(s *sync.Section[T]) error {
		state = *s.State
		return nil
	}))
	return state
}

var errGiveUp = errors.New("procedure gave up")

// script returns a procedure that takes the steps in turn. A step that is not a
// command is noted in the diary.
func script(steps ...string) func(*page) error {
	return func(s *page) (err error) {
		for _, step := range steps {
			switch command, condition, _ := strings.Cut(step, " "); command {
			case "wait":
				err = s.Wait(condition)
			case "signal":
				err = s.Signal(condition)
			case "broadcast":
				err = s.Broadcast(condition)
			case "fail":
				err = errGiveUp
			case "panic":
				panic(errGiveUp)
			case "pause":
				proctest.Say("paused")
				proctest.Hear()
			default:
				*s.State = append(*s.State, step)
			}
			if err != nil {
				break
			}
		}
		return err
	}
}

var scripted = proctest.NewRole("scripted", func(steps []string) {
	proctest.Check(proctest.Must(sync.InheritMonitor[[]string]("m")).Do(background, script(steps...)))
})

func startScript(t *testing.T, m *diary, steps ...string) *proctest.Child {
	return scripted.Start(t, link.Handles{"m": m}, steps...)
}

// park runs a script that waits, and returns once it does.
func park(ctx context.Context, t *testing.T, m *diary, steps ...string) (result func() error) {
	n := waiting(m, wait.Parked)
	result = start(t, func() error { return m.Do(ctx, script(steps...)) })
	awaitWaiting(t, m, wait.Parked, n+1)
	return result
}

// failures are the ways in which a procedure can end without its commit.
var failures = map[string]func(t *testing.T, m *diary, steps ...string){
	"error": func(t *testing.T, m *diary, steps ...string) {
		require.Same(t, errGiveUp, m.Do(t.Context(), script(append(steps, "fail")...)))
	},
	"panic": func(t *testing.T, m *diary, steps ...string) {
		require.PanicsWithValue(t, errGiveUp, func() { _ = m.Do(t.Context(), script(append(steps, "panic")...)) })
	},
	"death": func(t *testing.T, m *diary, steps ...string) {
		startScript(t, m, append(steps, "pause")...).Expect("paused").Kill()
	},
}

func TestFailureRollsBackStateAndSignals(t *testing.T) {
	for how, fail := range failures {
		// Under Hoare a Signal hands over, and so commits.
		for wake, under := range map[string]string{"signal go": "Mesa Hansen", "broadcast go": everyDiscipline} {
			t.Run(how+" after "+wake, func(t *testing.T) {
				underEach(t, under, func(t *testing.T, m *diary) {
					waiter := park(t.Context(), t, m, "waits", "wait go", "woke")
					fail(t, m, "undone", wake)
					require.Equal(t, []string{"waits"}, stateOf(t, m))
					require.Equal(t, 1, waiting(m, wait.Parked))

					require.NoError(t, m.Do(t.Context(), script("done", wake)))
					require.NoError(t, waiter())
					require.Equal(t, []string{"waits", "done", "woke"}, stateOf(t, m))
				})
			})
		}
	}
}

func TestFailureKeepsWhatAHandOverCommitted(t *testing.T) {
	for how, fail := range failures {
		t.Run(how, func(t *testing.T) {
			m := openDiary(t, "Hoare")
			waiter := park(t.Context(), t, m, "wait go", "woke")
			fail(t, m, "done", "signal go", "undone")
			require.NoError(t, waiter())
			require.Equal(t, []string{"done", "woke"}, stateOf(t, m))
		})
	}
}

func TestFailureKeepsWhatAWaitCommitted(t *testing.T) {
	underEach(t, everyDiscipline, func(t *testing.T, m *diary) {
		waiter := startScript(t, m, "done", "wait go", "undone", "pause")
		awaitWaiting(t, m, wait.Parked, 1)
		signaller := start(t, func() error { return m.Do(t.Context(), script("signalled", "signal go")) })
		waiter.Expect("paused").Kill()
		require.NoError(t, signaller(), "under Hoare it gets the monitor back")
		require.Equal(t, []string{"done", "signalled"}, stateOf(t, m))
	})
}

func TestCancelledWaitReturnsInsideWithFreshState(t *testing.T) {
	underEach(t, everyDiscipline, func(t *testing.T, m *diary) {
		ctx, cancel := context.WithCancel(t.Context())
		waiter := start(t, func() error {
			return m.Do(ctx, func(s *page) error {
				assert.ErrorIs(t, s.Wait("go"), context.Canceled)
				return script("cancelled")(s)
			})
		})
		awaitWaiting(t, m, wait.Parked, 1)
		other := startScript(t, m, "other", "pause").Expect("paused")
		cancel()
		awaitWaiting(t, m, wait.GuardLine(0), 1)
		other.Tell().Wait()
		require.NoError(t, waiter())
		require.Equal(t, []string{"other", "cancelled"}, stateOf(t, m))
	})
}

func TestBroadcastWakesAllOnItsConditionAndNoOthers(t *testing.T) {
	underEach(t, everyDiscipline, func(t *testing.T, m *diary) {
		bystander := park(t.Context(), t, m, "wait other")
		first, second := park(t.Context(), t, m, "wait go", "first"), park(t.Context(), t, m, "wait go", "second")
		require.NoError(t, m.Do(t.Context(), script("broadcast go", "told", "signal nobody")))
		require.NoError(t, errors.Join(first(), second()))
		require.Equal(t, []string{"told", "first", "second"}, stateOf(t, m))
		require.Equal(t, 1, waiting(m, wait.Parked))
		require.NoError(t, m.Close())
		require.ErrorIs(t, bystander(), fs.ErrClosed)
	})
}

func TestProcedureDoesNotGetItsOwnSignal(t *testing.T) {
	underEach(t, "Mesa Hoare", func(t *testing.T, m *diary) {
		require.ErrorIs(t, m.Do(proctest.Soon(t), script("signal go", "wait go")), context.DeadlineExceeded)
	})
}

func TestMonitorSignalsTheLowestPriorityThenTheEarliest(t *testing.T) {
	underEach(t, everyDiscipline, func(t *testing.T, m *diary) {
		testPriorities(t, m, func(priority int) error {
			if priority == 0 {
				return m.Do(t.Context(), script("wait go"))
			}
			return m.Do(t.Context(), func(s *page) error { return s.WaitPriority("go", priority) })
		}, func() error { return m.Do(t.Context(), script("signal go")) })
	})
}

func TestMisuseOfASectionChangesNothing(t *testing.T) {
	m := openDiary(t, "Mesa")
	require.ErrorIs(t, m.Do(t.Context(), nil), fs.ErrInvalid)
	require.ErrorIs(t, m.Do(t.Context(), func(s *page) error { s.State = nil; return nil }), fs.ErrInvalid)
	var kept *page
	require.NoError(t, m.Do(t.Context(), func(s *page) error { kept = s; return nil }))
	for _, step := range []string{"wait go", "signal go", "broadcast go"} {
		require.ErrorIs(t, script("late", step)(kept), fs.ErrInvalid)
	}
	require.Empty(t, stateOf(t, m))
}

func TestCloseRollsBackARunningProcedure(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	m := use(sync.OpenMonitor("m", 1, dir))(t)
	require.ErrorIs(t, m.Do(t.Context(), func(s *sync.Section[int]) error {
		*s.State = 2
		return m.Close()
	}), fs.ErrClosed)
	require.Equal(t, 1, stateOf(t, use(sync.OpenMonitor("m", 3, dir))(t)))
}

func TestStateMayGrowAndShrinkUpToTheLimit(t *testing.T) {
	const limit = 64 << 20
	m := use(sync.OpenMonitor("m", []byte{}, sync.Dir(t.TempDir())))(t)
	set := func(state []byte) error {
		return m.Do(t.Context(), func(s *sync.Section[[]byte]) error { *s.State = state; return nil })
	}
	sizes := []int{1, 5000, 4999, 0, 1 << 20, 3, 70000, 70001}
	if os.Getenv("PIPEPOST_SOAK") != "" {
		sizes = append([]int{limit, limit, limit - 1}, sizes...)
	}
	var state []byte
	for i, size := range sizes {
		state = bytes.Repeat([]byte{byte(i)}, size)
		require.NoError(t, set(state))
		require.True(t, bytes.Equal(state, stateOf(t, m)), "size %d", size)
	}
	require.ErrorIs(t, set(make([]byte, limit+1)), link.ErrTooLarge)
	require.Equal(t, state, stateOf(t, m))
}

func TestStateThatCannotBeKeptIsRefused(t *testing.T) {
	dir := sync.Dir(t.TempDir())
	require.ErrorIs(t, errOf(sync.OpenMonitor("m", struct{ hidden int }{1}, dir)), fs.ErrInvalid)
	require.ErrorIs(t, errOf(sync.OpenMonitor("m", make(chan int), dir)), fs.ErrInvalid)

	m := use(sync.OpenMonitor[any]("m", "text", dir))(t)
	require.ErrorIs(t, m.Do(t.Context(), func(s *sync.Section[any]) error { *s.State = func() {}; return nil }), fs.ErrInvalid)
	require.ErrorIs(t, use(sync.OpenMonitor("m", 0, dir))(t).Do(t.Context(), func(*sync.Section[int]) error {
		return errGiveUp
	}), sync.ErrMismatch)
	require.Equal(t, "text", stateOf(t, m))
}

type writeOnly struct{ N int }

func (writeOnly) MarshalText() ([]byte, error) { return []byte("text"), nil }

// A commit that could not be loaded again would wedge the monitor for good.
func TestStateThatCouldNotBeLoadedDoesNotWedgeTheMonitor(t *testing.T) {
	type state struct {
		Extra any
		Half  *writeOnly
	}
	m := use(sync.OpenMonitor("m", state{}, sync.Dir(t.TempDir())))(t)
	for _, bad := range []state{{Half: &writeOnly{1}}, {Extra: map[[1]int]int{{1}: 2}}} {
		require.ErrorIs(t, m.Do(t.Context(), func(s *sync.Section[state]) error {
			*s.State = bad
			return nil
		}), fs.ErrInvalid)
		require.Equal(t, state{}, stateOf(t, m))
	}
}
