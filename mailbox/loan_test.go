package mailbox_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

func TestLoanOfAKilledHolderWakesAReceiver(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		first, second := b.receiver(), b.receiver()
		first.Tell("accept")
		b.send("job+3000")
		first.Expect("job+3000 attempt 1")
		b.block(second, "accept")
		first.Kill()
		second.Expect("job+3000 attempt 2")
		second.do("close")
		d := b.accept("job+3000", 3)
		assert.Equal(t, self, d.From.PID)
		require.NoError(t, d.Ack())
		b.expectWhole()
	})
}

func TestLoansReturnInOrderToTheFrontOfAFullMailbox(t *testing.T) {
	each(t, kinds(allLanes, 1, several), func(t *testing.T, b *box) {
		holders := []agent{b.receiver(), b.receiver()}
		lent := series("lent", len(mixedSizes))
		for i, label := range lent {
			b.send(label) // at capacity 1, this shows that a loan frees its place
			holders[i%2].Tell("accept").Expect(label + " attempt 1")
		}
		queued := b.fill()
		holders[1].Kill()
		holders[0].Kill()
		assert.Equal(t, len(lent)+len(queued), b.stats().Len)
		assert.ErrorIs(t, b.TrySend("extra"), mailbox.ErrFull)
		b.expectOnly(append(lent, queued...)...)
		b.expectWhole()
	})
}

func TestRequeueCountsAttempts(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("a", "b", "c")
		child := b.receiver()
		for attempt := 1; attempt <= 3; attempt++ {
			child.Tell("accept").Expect(fmt.Sprint("a attempt ", attempt))
			child.do("requeue")
		}
		first, second := b.accept("a", 4), b.accept("b", 1)
		require.NoError(t, errors.Join(second.Requeue(), first.Requeue()))
		assert.Equal(t, 3, b.stats().Len)
		assert.Zero(t, b.stats().Received)
		b.expectOnly("a", "b", "c")
	})
}

func TestSettledLoanNeverReturns(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		holder := b.receiver()
		for _, settle := range []string{"ack", "reply x", "fail x"} {
			b.send("job")
			holder.Tell("accept").Expect("job attempt 1")
			holder.do(settle)
		}
		holder.Kill()
		assert.ErrorIs(t, errorOf(b.TryAccept()), mailbox.ErrEmpty)
		assert.EqualValues(t, 3, b.stats().Received)
	})
}

func TestSealedMailboxEndsOnlyWhenNoLoanIsOpen(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("job")
		require.NoError(t, b.Seal())
		first, second := b.receiver(), b.receiver()
		first.Tell("accept").Expect("job attempt 1")
		assert.ErrorIs(t, errorOf(b.TryReceive()), mailbox.ErrEmpty)
		assert.ErrorIs(t, errorOf(b.Receive(b.briefly())), context.DeadlineExceeded)

		b.block(second, "accept")
		last := []*task{b.beginReceive(b.ctx), b.beginReceive(b.ctx)}
		b.untilWaiters(self, len(last))
		first.Kill()
		second.Expect("job attempt 2")
		last[0].stillWaits()
		second.do("ack")
		for _, k := range last {
			k.fails(io.EOF)
		}
	})
}

func TestLoanOutlastsItsSenderAndLaterTraffic(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		lent := []string{"small", "large+100000"}
		holder, sender := b.receiver(), b.sender().do("send", lent[0], lent[1])
		for _, label := range lent {
			holder.Tell("accept").Expect(label + " attempt 1")
		}
		sender.Kill()
		for range 20 { // enough to use the space around the loans many times over
			b.expectOnly(b.fill()...)
		}
		holder.Kill()
		for _, label := range lent {
			assert.Equal(t, sender.PID(), b.accept(label, 2).From.PID)
		}
	})
}

func TestManyLoansReturnWhenTheirHandleCloses(t *testing.T) {
	each(t, namedKinds(allLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		other, labels := b.receiver(), series("m", 200)
		b.send(labels...)
		var d *mailbox.Delivery[string]
		for _, label := range labels {
			d = b.accept(label, 1)
		}
		require.NoError(t, b.Close())
		assert.ErrorIs(t, d.Ack(), fs.ErrClosed)
		other.do("seal").Tell("drain")
		assert.Equal(t, labels, other.labels())
	})
}

func TestStoppedHolderKeepsItsLoan(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("job")
		holder := b.receiver()
		holder.Tell("accept").Expect("job attempt 1")
		holder.Stop()
		assert.ErrorIs(t, errorOf(b.Accept(b.briefly())), context.DeadlineExceeded)
		holder.Continue()
		holder.do("ack")
		b.expectOnly()
	})
}

func TestUndecodableLoanDoesNotComeBack(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		require.NoError(t, open[[]int](b.site, b.name).Send(b.ctx, []int{1}))
		b.send("next")
		_ = requireAs[*mailbox.DecodeError](t, errorOf(b.Accept(b.ctx)))
		require.NoError(t, errors.Join(b.accept("next", 1).Ack(), b.Seal()))
		assert.Same(t, io.EOF, errorOf(b.TryAccept()))
	})
}

func TestReturnUsesUpNoAttempt(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("a", "b")
		child := b.receiver()
		for attempt := 1; attempt <= 3; attempt++ {
			require.NoError(t, b.accept("a", attempt).Return())
			child.Tell("accept").Expect(fmt.Sprint("a attempt ", attempt))
			child.do("return")
			require.NoError(t, b.accept("a", attempt).Requeue())
		}
		d := b.accept("a", 4)
		require.NoError(t, d.Return())
		require.ErrorIs(t, d.Return(), fs.ErrInvalid)

		// Only the attempt that was returned is free, and only for that message.
		child.Tell("accept").Expect("a attempt 4")
		child.Kill()
		require.NoError(t, b.accept("a", 5).Return())
		b.expect("a")
		require.NoError(t, b.accept("b", 1).Requeue())
		require.NoError(t, b.accept("b", 2).Ack())
	})
}

func TestReturnWakesAReceiverAndFailsACall(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		calling := b.beginCall(b.ctx, "call")
		require.NoError(t, b.accept("call", 1).Return())
		calling.fails(mailbox.ErrNoReply)

		b.send("job")
		d := b.accept("job", 1)
		child := b.block(b.receiver(), "accept")
		require.NoError(t, b.Seal())
		require.NoError(t, d.Return())
		child.Expect("job attempt 1")
	})
}

// Each handle keeps a list of the loans that have returned, which the others' changes outdate.
func TestHandlesAgreeOnTheOldestLoanThatReturned(t *testing.T) {
	b, random := parallelSite(t).box(kind{persistent, mailbox.Unbounded, "box"}), rand.New(rand.NewPCG(5, 6))
	handles := []*box{b, b, b, b.openBox("box")}
	labels := shortSeries("", 3000)
	b.send(labels...)
	var open []*mailbox.Delivery[string]
	lent, attempts := map[string]bool{}, map[string]int{}
	for range len(labels) {
		if len(open) <= random.IntN(30) {
			label := labels[slices.IndexFunc(labels, func(l string) bool { return !lent[l] })]
			lent[label] = true
			attempts[label]++
			open = append(open, handles[random.IntN(len(handles))].accept(label, attempts[label]))
			continue
		}
		i := random.IntN(len(open))
		switch d := open[i]; random.IntN(3) {
		case 0:
			require.NoError(t, d.Ack())
		case 1:
			lent[d.Value] = false
			require.NoError(t, d.Requeue())
		case 2:
			lent[d.Value] = false
			attempts[d.Value]--
			require.NoError(t, d.Return())
		}
		open = slices.Delete(open, i, i+1)
	}
}
