package mailbox_test

import (
	"context"
	"io"
	"io/fs"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

func TestMessagesArriveWholeOnceAndInOrder(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		const n = 100
		single, batch := b.sender(), b.sender()
		single.Tell("stream a", n)
		batch.Tell("batch b", n)
		got := b.take(2 * n)
		single.Expect(ok)
		batch.Expect("sent 100")
		b.expectOnly()
		assert.Equal(t, series("a", n), withPrefix(got, "a"))
		assert.Equal(t, series("b", n), withPrefix(got, "b"))

		st := b.stats()
		assert.Equal(t, mailbox.Stats{Capacity: b.capacity, Sent: 2 * n, Received: 2 * n, ViaPipe: st.ViaPipe, ViaSpool: 2*n - st.ViaPipe}, st)
		assert.Equal(t, b.lane == pipe && !sys.Portable, st.ViaPipe > 0, "%d went by pipe", st.ViaPipe)
	})
}

func TestEachMessageGoesToOneReceiver(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		receivers := []agent{b.block(b.receiver(), "drain"), b.block(b.receiver(), "drain")}
		sent := series("m", 100)
		b.send(sent...)
		require.NoError(t, b.Seal())
		var all []string
		for _, r := range receivers {
			got := r.labels()
			assert.True(t, isSubsequence(got, sent), "out of order: %v", got)
			all = append(all, got...)
		}
		assert.ElementsMatch(t, sent, all)
	})
}

func TestCapacityIsExactOverAllSenders(t *testing.T) {
	each(t, boundedKinds, func(t *testing.T, b *box) {
		child := b.sender()
		labels := series("m", b.capacity)
		for i, label := range labels {
			if i%2 == 0 {
				child.do("send", label)
			} else {
				b.send(label)
			}
		}
		child.Tell("try-send extra").Expect(failure(mailbox.ErrFull))
		require.ErrorIs(t, b.TrySend("extra"), mailbox.ErrFull)

		b.block(child, "send waiting")
		assert.Equal(t, b.capacity, b.stats().Len)
		assert.EqualValues(t, b.capacity, b.stats().Sent)
		assert.Empty(t, child.Lines, "the send returned with no room")

		labels = append(labels, "waiting")
		b.expect(labels[0])
		child.Expect(ok)
		require.ErrorIs(t, b.TrySend("extra"), mailbox.ErrFull, "one receive makes one place")
		for _, label := range labels[1:] {
			b.expect(label)
		}
		b.expectOnly()
	})
}

func TestTryFormsMeetAWaitingPeerAtARendezvous(t *testing.T) {
	each(t, kinds(allLanes, mailbox.Rendezvous), func(t *testing.T, b *box) {
		// A peer that is not scheduled within the offer's 10 ms makes a try fail.
		child := b.block(b.receiver(), "receive")
		b.until("TrySend finds the receiver", func() bool {
			err := b.TrySend("there")
			require.True(t, err == nil || assert.ErrorIs(t, err, mailbox.ErrFull))
			return err == nil
		})
		child.Expect("there")
		b.block(child, "send back")
		b.until("TryReceive finds the sender", func() bool {
			text, err := b.TryReceive()
			require.True(t, err == nil || assert.ErrorIs(t, err, mailbox.ErrEmpty))
			return text == "back"
		})
		child.Expect(ok)
		assert.EqualValues(t, 2, b.stats().Sent)
	})
}

func TestSmallMessagesTakeThePipeAndLargeOnesTheSpool(t *testing.T) {
	proctest.SkipIfPortable(t, "every message takes the spool")
	each(t, kinds([]lane{pipe}, mailbox.Unbounded), func(t *testing.T, b *box) {
		child := b.sender().do("send small large+5000 medium+3000")
		assert.Equal(t, mailbox.Stats{Len: 3, Capacity: mailbox.Unbounded, Sent: 3, ViaPipe: 2, ViaSpool: 1}, b.stats())

		// More than any pipe holds. The overflow keeps its place in the order.
		overflow := mapped(shortSeries("m", 600), func(label string) string { return label + "+3000" })
		b.send(overflow...)
		assert.Greater(t, b.stats().ViaSpool, uint64(1))
		b.expectOnly(append([]string{"small", "large+5000", "medium+3000"}, overflow...)...)

		b.until("the pipe is used again", func() bool {
			before := b.stats().ViaPipe
			child.do("send again")
			b.expect("again")
			return b.stats().ViaPipe > before
		})
	})
}

func TestCancelledCallsHaveNoEffect(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		ctx, cancel := context.WithCancel(b.ctx)
		receiving := b.beginReceive(ctx)
		b.untilWaiters(self, 1)
		cancel()
		receiving.fails(context.Canceled)
		require.ErrorIs(t, b.Send(ctx, "never"), context.Canceled, "even with room")

		labels := b.fill()
		require.ErrorIs(t, errorOf(b.Receive(ctx)), context.Canceled, "even with a message ready")
		if b.capacity != mailbox.Unbounded {
			b.sender().Tell("within 5ms send never").Expect(failure(context.DeadlineExceeded))
		}
		b.expectOnly(labels...)
		b.expectWhole()
	})
}

func TestSendBatchSaysHowManyWent(t *testing.T) {
	each(t, boundedKinds, func(t *testing.T, b *box) {
		labels := series("m", b.capacity+5)
		ctx, cancel := context.WithCancel(b.ctx)
		var sent int
		sending := b.begin(func() (err error) {
			sent, err = b.SendBatch(ctx, mapped(labels, message))
			return err
		})
		b.expect(labels[:2]...)
		b.until("the mailbox is full", func() bool { return b.stats().Len == b.capacity })
		cancel()
		sending.fails(context.Canceled)
		require.Equal(t, b.capacity+2, sent)
		for _, label := range labels[2:sent] {
			b.expect(label)
		}
		b.expectOnly()
	})
}

func TestReceiveBatchWaitsForTheFirstOnly(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		into := make([]string, 3*several)
		receiveBatch := func(into []string) []string {
			n, err := b.ReceiveBatch(b.ctx, into)
			require.NoError(t, err)
			return mapped(into[:n], labelOf)
		}
		sending := b.beginSend(b.ctx, "first")
		require.Equal(t, []string{"first"}, receiveBatch(into))
		sending.succeeds()

		if labels := b.fill(); len(labels) > 1 {
			assert.Equal(t, labels[:3], receiveBatch(into[:3]))
			assert.Equal(t, labels[3:], receiveBatch(into))
		} else if len(labels) == 1 {
			assert.Equal(t, labels, receiveBatch(into))
		}
		n, err := b.ReceiveBatch(b.briefly(), into)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Zero(t, n)
	})
}

func TestSealLetsReceiversDrain(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		labels := b.fill()
		var waiting *task
		if b.capacity != mailbox.Unbounded {
			waiting = b.beginSend(b.ctx, "never")
			b.untilWaiters(self, 1)
		}
		b.sender().do("seal").do("seal").Tell("send never").Expect(failure(mailbox.ErrSealed))
		if waiting != nil {
			waiting.fails(mailbox.ErrSealed)
		}
		assert.ErrorIs(t, b.TrySend("never"), mailbox.ErrSealed)
		assert.ErrorIs(t, b.beginCall(b.ctx, "never").wait(), mailbox.ErrSealed)

		var got []string
		for text, err := range b.All(b.ctx) {
			require.NoError(t, err)
			got = append(got, labelOf(text))
		}
		assert.Equal(t, labels, got)
		for _, err := range []error{
			errorOf(b.Receive(b.ctx)), errorOf(b.TryReceive()), errorOf(b.ReceiveBatch(b.ctx, make([]string, 2))),
			errorOf(b.Accept(b.ctx)), errorOf(b.TryAccept()),
		} {
			assert.Same(t, io.EOF, err)
		}
	})
}

func TestAllTakesNothingBeyondABreak(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		b.send("a", "b")
		for text, err := range b.All(b.ctx) {
			require.NoError(t, err)
			assert.Equal(t, "a", text)
			break
		}
		b.expectOnly("b")

		var ended []error
		for _, err := range b.All(b.briefly()) {
			ended = append(ended, err)
		}
		require.Len(t, ended, 1)
		assert.ErrorIs(t, ended[0], context.DeadlineExceeded)
	})
}

func TestCloseWakesWaitersAndEndsTheHandle(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		other := b.receiver()
		waiting := []*task{
			b.beginReceive(b.ctx),
			b.begin(func() error { return errorOf(b.Accept(b.ctx)) }),
			b.begin(func() error { return mailbox.Select(b.ctx, b.Case(func(string) error { return nil })) }),
		}
		b.untilWaiters(self, len(waiting))
		require.NoError(t, b.Close())
		for _, w := range waiting {
			w.fails(fs.ErrClosed)
		}
		require.NoError(t, b.Close())
		for i, err := range []error{
			b.Send(b.ctx, "x"), b.TrySend("x"), errorOf(b.SendBatch(b.ctx, []string{"x"})), b.Seal(), errorOf(b.Stats()),
			errorOf(b.Receive(b.ctx)), errorOf(b.TryReceive()), errorOf(b.TryAccept()), errorOf(b.Grant(mailbox.CoOwner)),
			errorOf(b.ReceiveBatch(b.ctx, make([]string, 1))), b.beginCall(b.ctx, "x").wait(), mailbox.Serve(b.ctx, b.Mailbox, 1, obey),
		} {
			assert.ErrorIs(t, err, fs.ErrClosed, "call %d", i)
		}
		other.Tell("try-receive").Expect(failure(mailbox.ErrEmpty))
	})
}

func TestCloseWithdrawsWaitingSends(t *testing.T) {
	each(t, boundedKinds, func(t *testing.T, b *box) {
		other := b.receiver()
		labels := b.fill()
		waiting := []*task{b.beginSend(b.ctx, "never"), b.beginCall(b.ctx, "never")}
		b.untilWaiters(self, len(waiting))
		require.NoError(t, b.Close())
		for _, w := range waiting {
			w.fails(fs.ErrClosed)
		}
		other.do("seal").Tell("drain")
		assert.True(t, slices.Equal(labels, other.labels()))
	})
}

func TestOnlyOwnersReceive(t *testing.T) {
	each(t, kinds(ownedLanes, several), func(t *testing.T, b *box) {
		b.send("kept")
		child := b.sender()
		for _, command := range []string{"receive", "try-receive", "accept", "serve 1"} {
			child.Tell(command).Expect(failure(mailbox.ErrNotOwner))
		}
		b.expectOnly("kept")
	})
}

func TestGoroutinesShareOneHandle(t *testing.T) {
	each(t, namedKinds(allLanes, capacities...), func(t *testing.T, b *box) {
		const n = 100
		prefixes := []string{"a", "b", "c", "d"}
		var tasks []*task
		var sent []string
		got := make([][]string, len(prefixes))
		for i, prefix := range prefixes {
			sent = append(sent, shortSeries(prefix, n)...)
			tasks = append(tasks, b.begin(func() error { return sendAll(b.ctx, b.Mailbox, shortSeries(prefix, n)) }))
			tasks = append(tasks, b.begin(func() error {
				for range n {
					text, err := b.Receive(b.ctx)
					if err != nil {
						return err
					}
					got[i] = append(got[i], text)
				}
				return nil
			}))
		}
		for _, k := range tasks {
			k.succeeds()
		}
		assert.Equal(t, slices.Sorted(slices.Values(sent)), slices.Sorted(slices.Values(slices.Concat(got...))))
		for _, one := range got {
			for _, prefix := range prefixes {
				assert.True(t, isSubsequence(withPrefix(one, prefix), sent), "out of order: %v", one)
			}
		}
	})
}
