package sync_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

var (
	everyCast  = []cast{unrelated, children, separate, sharing}
	ownHandles = []cast{unrelated, children, separate}
	processes  = []cast{unrelated, children}
	goroutines = []cast{separate, sharing}
)

func TestNobodyPassesUntilTheKeeperLeaves(t *testing.T) {
	proctest.NoLeaks(t)
	forEach(t, 0, everyCast, func(t *testing.T, s *stage) {
		keeper := keeping(s.self())
		first, second := s.queue(s.actor()), s.queue(s.neighbour())
		proctest.OutlastOvertaking()
		require.Empty(t, first.lines)
		require.Empty(t, second.lines)

		keeper.tell("leave")
		first.expect("in")
		if s.has(ordered) {
			proctest.Until(t, "the second waits", func() bool { return waiting(s.main(), anyList) > 0 })
			require.Empty(t, second.lines)
			first.tell("leave")
			second.through()
		} else {
			second.through()
			first.tell("leave")
		}
		first.expect("out")
		keeper.expect("out")
	})
}

func TestExclusionLosesNoUpdate(t *testing.T) {
	forEach(t, exclusive, everyCast, func(t *testing.T, s *stage) {
		keeper := keeping(s.self())
		first, second := s.queue(s.actor()), s.queue(s.actor())
		proctest.OutlastOvertaking()
		keeper.leave()
		first.through()
		second.through()

		all := []*actor{keeper, first, second}
		for _, a := range all {
			a.tell("count")
		}
		for _, a := range all {
			a.expect("out")
		}
		require.Equal(t, len(all)*countRounds, counted(t, s.dir))
	})
}

// testDeparture has the first of two waiters leave the line.
func testDeparture(s *stage, depart func(*actor)) {
	keeper := keeping(s.self())
	first, second := s.queue(s.actor()), s.queue(s.neighbour())
	depart(first)
	keeper.tell("leave")
	if s.has(allOrNone) {
		second.expect("broken")
		keeper.expect("broken")
		return
	}
	second.through()
	keeper.expect("out")
	if s.has(held) {
		keeping(keeper).leave()
	}
}

func TestCancelledWaiterTakesNothing(t *testing.T) {
	proctest.NoLeaks(t)
	forEach(t, 0, everyCast, func(_ *testing.T, s *stage) {
		testDeparture(s, func(a *actor) { a.tell("cancel").expect("cancelled") })
	})
}

func TestClosedWaiterTakesNothing(t *testing.T) {
	proctest.NoLeaks(t)
	forEach(t, 0, ownHandles, func(_ *testing.T, s *stage) {
		testDeparture(s, func(a *actor) {
			a.tell("close").expect("closed")
			a.tell("close").tell("pass").expect("closed")
		})
	})
}

func TestKilledWaiterTakesNothing(t *testing.T) {
	forEach(t, 0, processes, func(_ *testing.T, s *stage) { testDeparture(s, (*actor).Kill) })
}

func TestCloseWakesEveryWaiterOfTheHandle(t *testing.T) {
	proctest.NoLeaks(t)
	forEach(t, 0, []cast{sharing}, func(t *testing.T, s *stage) {
		keeping(s.self())
		first, second := s.queue(s.actor()), s.queue(s.neighbour())
		together(t, 2, func(int) error { return s.main().Close() })
		first.expect("closed")
		second.expect("closed")
	})
}

func TestCloseReleasesAndIsNoDeath(t *testing.T) {
	forEach(t, held, ownHandles, func(_ *testing.T, s *stage) {
		keeper := keeping(s.actor())
		waiter := s.queue(s.self())
		keeper.tell("close")
		waiter.through()
		keeper.tell("leave").expect("closed")
	})
}

func TestKilledHolderWedgesNobody(t *testing.T) {
	forEach(t, 0, processes, func(t *testing.T, s *stage) {
		victim := keeping(s.actor())
		first, second := s.queue(s.self()), s.queue(s.neighbour())
		proctest.OutlastOvertaking()
		victim.Kill()
		if !s.has(held) {
			// The dead signal nobody, so another has to.
			proctest.OutlastOvertaking()
			require.Equal(t, 2, waiting(s.main(), s.list))
			keeping(s.neighbour()).tell("leave")
		}
		news := "in"
		if s.has(tells) {
			news = "in, abandoned"
		}
		first.expect(news).tell("leave")
		if s.has(ordered) {
			news = "in" // the first has put things right
		}
		second.expect(news).leave()
		first.expect("out")
	})
}

func TestHolderKilledWhileNobodyWaits(t *testing.T) {
	forEach(t, held|tells, []cast{unrelated}, func(_ *testing.T, s *stage) {
		keeping(s.actor()).Kill()
		// A repairer that dies leaves the repair to the next.
		s.actor().tell("keep").expect("in, abandoned").Kill()
		a := s.self()
		a.tell("keep").expect("in, abandoned").leave()
		a.tell("pass").through()
	})
}

func TestWaitersGoInOrderAndBeforeANewcomer(t *testing.T) {
	forEach(t, ordered, everyCast, func(t *testing.T, s *stage) {
		kept, leave, back := make(chan struct{}), make(chan struct{}), make(chan struct{}, 1)
		ctx, cancel := context.WithCancel(proctest.Context(t))
		defer cancel()
		newcomer := start(t, func() error {
			if err := s.keep(ctx, func() { close(kept); <-leave }); err != nil || !s.has(exclusive) {
				return err
			}
			return s.pass(ctx, func() { back <- struct{}{} })
		})
		next(t, kept)
		line := []*actor{s.queue(s.neighbour()), s.queue(s.actor()), s.queue(s.neighbour())}
		proctest.OutlastOvertaking()
		close(leave)
		for _, a := range line {
			a.expect("in")
			require.Empty(t, back, "the newcomer went first")
			a.tell("leave")
		}
		require.NoError(t, newcomer())
	})
}

func TestEndedContextTakesNothing(t *testing.T) {
	forEach(t, exclusive, []cast{sharing}, func(t *testing.T, s *stage) {
		keeping(s.self()).leave()
		require.ErrorIs(t, s.pass(proctest.Cancelled(), func() { t.Error("got in") }), context.Canceled)
		s.self().tell("pass").through()
	})
}

func TestDeadlineFiresThoughTheHolderIsStopped(t *testing.T) {
	forEach(t, held, []cast{children}, func(t *testing.T, s *stage) {
		keeper := keeping(s.actor())
		keeper.Stop()
		require.ErrorIs(t, s.pass(proctest.Soon(t), func() { t.Error("got in") }), context.DeadlineExceeded)
		waiter := s.queue(s.self())
		keeper.Continue()
		keeper.leave()
		waiter.through()
	})
}

// The goroutines here share nothing but the gate, so that under -race it alone
// orders their use of the variable.
func TestGuardedVariablesAreNoRace(t *testing.T) {
	forEach(t, 0, goroutines, func(t *testing.T, s *stage) {
		ctx, gates := proctest.Context(t), []gate{s.gate, s.gate, s.gate}
		if s.cast == separate {
			for i := range gates {
				gates[i] = use(s.open(s.dir, named), nil)(t)
			}
		}
		rounds := 1
		if s.has(exclusive) {
			rounds = countRounds
		}
		var guarded int
		var seen [2]int
		kept := make(chan struct{})
		keeper := start(t, func() error {
			return gates[2].keep(ctx, func() {
				close(kept)
				for waiting(gates[2].main(), s.list) < 2 && ctx.Err() == nil {
					time.Sleep(100 * time.Microsecond)
				}
				guarded = 1
			})
		})
		next(t, kept)
		together(t, 2, func(i int) (err error) {
			for round := 0; round < rounds && err == nil; round++ {
				err = gates[i].pass(ctx, func() {
					if seen[i] = guarded; s.has(ordered) {
						guarded++
					}
				})
			}
			return err
		})
		require.NoError(t, keeper())
		require.NotContains(t, seen, 0)
		if s.has(ordered) {
			require.Equal(t, 1+2*rounds, guarded)
		}
	})
}
