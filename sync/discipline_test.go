package sync_test

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/sync"
)

// afterSignal returns the order in which three processes run, when one signals
// while another waits on the condition and a third waits to enter.
func afterSignal(t *testing.T, discipline string) string {
	m := openDiary(t, discipline)
	waiter := startScript(t, m, "wait go", "waiter")
	awaitWaiting(t, m, wait.Parked, 1)
	signaller := startScript(t, m, "pause", "signal go", "signaller").Expect("paused")
	newcomer := startScript(t, m, "newcomer")
	awaitWaiting(t, m, wait.GuardLine(0), 1)
	proctest.OutlastOvertaking()
	signaller.Tell()
	for _, child := range []*proctest.Child{waiter, signaller, newcomer} {
		child.Wait()
	}
	return strings.Join(stateOf(t, m), " ")
}

// onlyUnder requires that one discipline gives the order, and the other two do not.
func onlyUnder(t *testing.T, discipline, order string) {
	t.Parallel()
	for name := range disciplines {
		got := afterSignal(t, name)
		require.Equal(t, name == discipline, got == order, "%s gave: %s", name, got)
	}
}

func TestMesaSignallerGoesOnAndTheWaiterJoinsTheLine(t *testing.T) {
	onlyUnder(t, "Mesa", "signaller newcomer waiter")
}

func TestHoareWaiterRunsAtOnceAndThenTheSignaller(t *testing.T) {
	onlyUnder(t, "Hoare", "waiter signaller newcomer")
}

func TestHansenSignallerLeavesAndTheWaiterEntersNext(t *testing.T) {
	onlyUnder(t, "Hansen", "signaller waiter newcomer")
}

func TestOnlyHansenRefusesACallAfterSignal(t *testing.T) {
	for name := range disciplines {
		m := openDiary(t, name)
		for _, step := range []string{"signal go", "broadcast go", "wait go"} {
			ctx, cancel := context.WithCancel(t.Context())
			err := m.Do(ctx, func(s *page) error {
				cancel() // only once inside, and so that a wait returns
				return script("signal go", step)(s)
			})
			require.Equal(t, name == "Hansen", errors.Is(err, fs.ErrInvalid), "%s, %s: %v", name, step, err)
		}
	}
}

// Each signaller goes on when the one that it signalled leaves, as with nested calls.
func TestHoareSignallersResumeInnermostFirst(t *testing.T) {
	m := openDiary(t, "Hoare")
	middle := park(t.Context(), t, m, "wait middle", "signal inner", "middle")
	inner := park(t.Context(), t, m, "wait inner", "inner")
	require.NoError(t, m.Do(t.Context(), script("signal middle", "outer")))
	require.NoError(t, errors.Join(middle(), inner()))
	require.Equal(t, []string{"inner", "middle", "outer"}, stateOf(t, m))
}

func TestSignalledWaiterThatDiesWedgesNobody(t *testing.T) {
	underEach(t, everyDiscipline, func(t *testing.T, m *diary) {
		waiter := startScript(t, m, "wait go", "never")
		awaitWaiting(t, m, wait.Parked, 1)
		stateOf(t, m) // it has left the monitor by now
		waiter.Stop()
		signaller := start(t, func() error { return m.Do(t.Context(), script("signal go", "signalled")) })
		awaitWaiting(t, m, wait.Parked, 0)
		waiter.Kill()
		require.NoError(t, signaller())
		require.Equal(t, []string{"signalled"}, stateOf(t, m))
	})
}

type slot struct{ Items, Puts, Takes int }

const slotRounds = 200

// slotUser puts into, or takes from, a buffer of one place, with no loop around Wait.
var slotUser = proctest.NewRole("slot user", func(args []string) {
	m := proctest.Must(sync.InheritMonitor[slot]("m"))
	blockedAt, step, mine, theirs := 1, 1, "room", "item"
	if args[0] == "take" {
		blockedAt, step, mine, theirs = 0, -1, "item", "room"
	}
	for range slotRounds {
		proctest.Check(m.Do(background, func(s *sync.Section[slot]) error {
			if s.State.Items == blockedAt {
				proctest.Check(s.Wait(mine))
			}
			if s.State.Items == blockedAt {
				return errors.New("the condition was false after Wait")
			}
			s.State.Items += step
			s.State.Puts += max(step, 0)
			s.State.Takes -= min(step, 0)
			return s.Signal(theirs)
		}))
	}
})

func TestIfIsEnoughUnderHoareAndHansen(t *testing.T) {
	for _, name := range []string{"Hoare", "Hansen"} {
		t.Run(name, func(t *testing.T) {
			m := use(sync.OpenMonitor("", slot{}, sync.Dir(t.TempDir()), disciplines[name][0]))(t)
			var users []*proctest.Child
			for _, job := range []string{"take", "take", "take", "put", "put", "put"} {
				users = append(users, slotUser.Start(t, link.Handles{"m": m}, job))
			}
			for _, user := range users {
				user.Wait()
			}
			require.Equal(t, slot{0, 3 * slotRounds, 3 * slotRounds}, stateOf(t, m))
		})
	}
}
