package sync_test

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/sync"
)

func barriers(t *testing.T, dir string, handles, parties int) (all []*sync.Barrier) {
	for range handles {
		all = append(all, use(sync.OpenBarrier("b", parties, sync.Dir(dir)))(t))
	}
	return all
}

// meet requires that a round of these parties completes, with distinct arrivals.
func meet(t *testing.T, parties ...*sync.Barrier) {
	t.Helper()
	arrivals := make([]int, len(parties))
	together(t, len(parties), func(i int) (err error) {
		arrivals[i], err = parties[i].Wait(t.Context())
		return err
	})
	slices.Sort(arrivals)
	for i, arrival := range arrivals {
		require.Equal(t, i, arrival)
	}
}

func arrive(t *testing.T, b *sync.Barrier) (result func() error) {
	n := waiting(b, wait.Takers)
	result = start(t, func() error { return errOf(b.Wait(t.Context())) })
	awaitWaiting(t, b, wait.Takers, n+1)
	return result
}

// barrierParty waits each time it is told to.
var barrierParty = proctest.NewRole("barrier party", func(args []string) {
	b := proctest.Must(sync.OpenBarrier("b", proctest.Must(strconv.Atoi(args[1])), sync.Dir(args[0])))
	for proctest.Hear() == "wait" {
		if arrival, err := b.Wait(background); err != nil {
			proctest.Say(outcome(err))
		} else {
			proctest.Say(arrival)
		}
	}
})

func TestBarrierNumbersTheArrivals(t *testing.T) {
	dir := t.TempDir()
	b := barriers(t, dir, 1, 3)[0]
	first := barrierParty.Start(t, nil, dir, "3").Tell("wait")
	awaitWaiting(t, b, wait.Takers, 1)
	second := barrierParty.Start(t, nil, dir, "3").Tell("wait")
	awaitWaiting(t, b, wait.Takers, 2)
	is(t, 2)(b.Wait(t.Context()))
	first.Expect("0")
	second.Expect("1")

	alone := barriers(t, t.TempDir(), 1, 1)[0]
	meet(t, alone)
	meet(t, alone)
}

func TestBarrierKeepsRoundsApart(t *testing.T) {
	all := barriers(t, t.TempDir(), 4, 4)
	var work [2][4]int // plain variables, so that -race checks the order
	together(t, len(all), func(i int) (err error) {
		for round := 1; round <= 300 && err == nil; round++ {
			work[round%2][i] = round
			_, err = all[i].Wait(t.Context())
			assert.Equal(t, [4]int{round, round, round, round}, work[round%2])
		}
		return err
	})
}

func TestBarrierStaysBrokenUntilReset(t *testing.T) {
	all := barriers(t, t.TempDir(), 3, 3)
	waiter := arrive(t, all[0])
	ctx, giveUp := context.WithCancel(t.Context())
	quitter := start(t, func() error { return errOf(all[1].Wait(ctx)) })
	awaitWaiting(t, all[0], wait.Takers, 2)
	giveUp()
	require.ErrorIs(t, quitter(), context.Canceled)
	require.ErrorIs(t, waiter(), sync.ErrBroken)
	for _, b := range all {
		require.ErrorIs(t, errOf(b.Wait(proctest.Context(t))), sync.ErrBroken)
	}
	require.NoError(t, all[2].Reset())
	meet(t, all...)
}

func TestResetFailsThoseWhoWait(t *testing.T) {
	all := barriers(t, t.TempDir(), 2, 2)
	waiter := arrive(t, all[0])
	require.NoError(t, all[1].Reset())
	require.ErrorIs(t, waiter(), sync.ErrBroken)
	meet(t, all...)
}

// partyAfterARound returns two of three parties, and the third, which is a child.
func partyAfterARound(t *testing.T, dir string) ([]*sync.Barrier, *proctest.Child) {
	all := barriers(t, dir, 2, 3)
	child := barrierParty.Start(t, nil, dir, "3").Tell("wait")
	awaitWaiting(t, all[0], wait.Takers, 1)
	together(t, 2, func(i int) error { return errOf(all[i].Wait(t.Context())) })
	return all, child.Expect("0")
}

func TestDeathBetweenRoundsBreaksTheBarrier(t *testing.T) {
	t.Run("before the others arrive", func(t *testing.T) {
		all, child := partyAfterARound(t, t.TempDir())
		child.Kill()
		require.ErrorIs(t, errOf(all[0].Wait(proctest.Context(t))), sync.ErrBroken)
	})
	t.Run("while they wait", func(t *testing.T) {
		all, child := partyAfterARound(t, t.TempDir())
		first, second := arrive(t, all[0]), arrive(t, all[1])
		child.Kill()
		require.ErrorIs(t, first(), sync.ErrBroken)
		require.ErrorIs(t, second(), sync.ErrBroken)
	})
}

func TestBarrierWithNoPartyLeftStartsAfresh(t *testing.T) {
	dir := t.TempDir()
	all, child := partyAfterARound(t, dir)
	child.Kill()
	require.ErrorIs(t, errOf(all[0].Wait(proctest.Context(t))), sync.ErrBroken)
	require.NoError(t, errors.Join(all[0].Close(), all[1].Close()))
	meet(t, barriers(t, dir, 3, 3)...)
}

func TestPartyThatClosesBetweenRoundsCanBeReplaced(t *testing.T) {
	all := barriers(t, t.TempDir(), 3, 2)
	meet(t, all[0], all[1])
	waiter := arrive(t, all[0])
	require.NoError(t, all[1].Close())
	is(t, 1)(all[2].Wait(proctest.Context(t)))
	require.NoError(t, waiter())
}

func TestCompletedRoundStaysCompleted(t *testing.T) {
	dir := t.TempDir()
	b := barriers(t, dir, 1, 2)[0]
	slow := barrierParty.Start(t, nil, dir, "2").Tell("wait")
	proctest.Until(t, "it sleeps", func() bool { return sync.LinesOf(b).Armed(wait.Takers) })
	slow.Stop()
	is(t, 1)(b.Wait(proctest.Context(t)))
	require.ErrorIs(t, errOf(b.Wait(proctest.Soon(t))), context.DeadlineExceeded)
	require.NoError(t, b.Reset())
	slow.Continue()
	slow.Expect("0")
}
