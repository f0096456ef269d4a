package mailbox_test

import (
	"context"
	"io"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestSelectInOrderTakesFromTheFirstThatHasAMessage(t *testing.T) {
	s := parallelSite(t)
	high, middle, low := s.box(kind{pipe, 4, "high"}), s.broadcast(4), s.box(kind{shared, 4, "low"})
	var got []string
	note := func(text string) error {
		if got = append(got, text); text == "low1" {
			high.send("high3")
		}
		return nil
	}
	cases := []mailbox.Case{high.Case(note), middle.subscribe().Case(note), low.Case(note)}
	require.ErrorIs(t, mailbox.SelectInOrder(s.briefly(), cases...), context.DeadlineExceeded)
	low.send("low1", "low2")
	middle.publish("middle1", "middle2")
	high.send("high1", "high2")
	require.NoError(t, middle.Seal())
	for range 7 {
		require.NoError(t, mailbox.SelectInOrder(s.ctx, cases...))
	}
	assert.Equal(t, []string{"high1", "high2", "middle1", "middle2", "low1", "high3", "low2"}, got)

	require.NoError(t, high.Seal())
	require.NoError(t, low.Seal())
	require.Equal(t, io.EOF, mailbox.SelectInOrder(s.ctx, cases...))
	require.ErrorIs(t, mailbox.SelectInOrder(s.ctx), fs.ErrInvalid)
	require.ErrorIs(t, mailbox.SelectInOrder(s.ctx, high.Case(nil)), fs.ErrInvalid)
}

var pairsRole = proctest.NewRole("pairs", func([]string) {
	ctx := context.Background()
	high, low := proctest.Must(mailbox.TryOpen[int]("high")), proctest.Must(mailbox.TryOpen[int]("low"))
	for i := 1; ; i++ {
		proctest.Check(high.Send(ctx, i))
		proctest.Check(low.Send(ctx, i))
	}
})

// A selector may have found the first mailbox empty just before both messages came.
func TestSelectInOrderNeverTakesALaterMessageOfLowerPriorityFirst(t *testing.T) {
	s := parallelSite(t)
	high, low := create[int](s, "high", 2, mailbox.SharedMemory()), create[int](s, "low", 2, mailbox.SharedMemory())
	s.start(pairsRole, nil)
	lastHigh := 0
	cases := []mailbox.Case{
		high.Case(func(i int) error { lastHigh = i; return nil }),
		low.Case(func(i int) error { require.GreaterOrEqual(t, lastHigh, i); return nil }),
	}
	for lastHigh < 3000 {
		require.NoError(t, mailbox.SelectInOrder(s.ctx, cases...))
	}
}

func TestSelectWakesForASubscription(t *testing.T) {
	b := parallelSite(t).broadcast(1)
	cases := []mailbox.Case{
		create[string](b.site, "quiet", 1).Case(func(string) error { return nil }),
		b.subscribe().Case(func(string) error { return errRefused }),
	}
	selecting := b.begin(func() error { return mailbox.SelectInOrder(b.ctx, cases...) })
	b.untilWaits(self)
	b.member().do("open").do("publish news")
	selecting.fails(errRefused)
}
