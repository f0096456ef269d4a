package mailbox_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

func TestOverwriteKeepsTheNewest(t *testing.T) {
	each(t, kinds(allLanes, 1, several), func(t *testing.T, b *box) {
		const n = 200
		child := b.sender().do("stream a", n)
		child.Tell("batch b", n).Expect("sent 200")
		child.do("try-send last").Kill()
		st := b.stats()
		assert.Equal(t, b.capacity, st.Len)
		assert.EqualValues(t, 2*n+1, st.Sent)
		assert.EqualValues(t, 2*n+1-b.capacity, st.Dropped)
		assert.Zero(t, st.Received)
		b.expectOnly(append(series("b", n), "last")[n+1-b.capacity:]...)
	}, mailbox.Overwrite())
}

func TestOverwriteAccountsForEveryMessage(t *testing.T) {
	each(t, namedKinds(allLanes, 1, 4), func(t *testing.T, b *box) {
		labels := series("m", 500)
		receiver := b.block(b.receiver(), "drain")
		b.send(labels...)
		require.NoError(t, b.Seal())
		got := receiver.labels()
		require.True(t, isSubsequence(got, labels), "out of order: %v", got)
		assert.Equal(t, labels[len(labels)-b.capacity:], got[len(got)-b.capacity:])
		assert.EqualValues(t, len(got), b.stats().Received)
		assert.EqualValues(t, len(labels)-len(got), b.stats().Dropped)
	}, mailbox.Overwrite())
}

func TestOverwriteGoesOnPastAStoppedOrKilledReceiver(t *testing.T) {
	each(t, namedKinds(allLanes, 2), func(t *testing.T, b *box) {
		receiver := b.block(b.receiver(), "receive")
		receiver.Stop()
		b.send("a", "b", "c")
		receiver.Kill()
		b.send("d")
		b.expectOnly("c", "d")
	}, mailbox.Overwrite())
}

func TestOverwrittenCallerIsTold(t *testing.T) {
	each(t, namedKinds(allLanes, 1), func(t *testing.T, b *box) {
		caller := b.block(b.sender(), "call x")
		b.send("newer")
		caller.Expect(failure(mailbox.ErrNoReply))
		b.expectOnly("newer")
	}, mailbox.Overwrite())
}

func TestOverwriteSparesALoanAndCountsOneThatReturned(t *testing.T) {
	each(t, namedKinds(allLanes, 2), func(t *testing.T, b *box) {
		b.send("lent")
		d := b.accept("lent", 1)
		b.send("a", "b", "c")
		require.NoError(t, d.Requeue())
		require.NoError(t, b.accept("lent", 2).Requeue())
		b.send("d")
		b.expectOnly("c", "d")
		assert.EqualValues(t, 3, b.stats().Dropped)
	}, mailbox.Overwrite())
}

func TestRefusedSendOverwritesNothing(t *testing.T) {
	each(t, namedKinds(allLanes, 1), func(t *testing.T, b *box) {
		b.send("kept")
		assert.ErrorIs(t, b.Send(b.ctx, message("x+101")), mailbox.ErrTooLarge)
		require.NoError(t, b.Seal())
		assert.ErrorIs(t, b.Send(b.ctx, "x"), mailbox.ErrSealed)
		b.expect("kept")
	}, mailbox.Overwrite(), mailbox.MaxSize(100))
}

// Someone who sizes MaxBytes to the capacity must not find the ring jammed.
func TestOverwriteDoesNotCountTheDroppedMessageAgainstMaxBytes(t *testing.T) {
	each(t, namedKinds(allLanes, 2), func(t *testing.T, b *box) {
		b.send("a+100", "b+100", "c+100")
		b.expectOnly("b+100", "c+100")
	}, mailbox.Overwrite(), mailbox.MaxBytes(200))
}

func TestOverwriteOnLinksBetweenProcesses(t *testing.T) {
	eachLane(t, ownedLanes, func(t *testing.T, s *site, l lane) {
		n := &node{s.register("me", 2, l.with(mailbox.Overwrite())...), s, kind{lane: l}}
		n.peer("peer").do("process send me a b c d").Kill()
		n.beginReceive("peer").gives("c")
		n.beginReceive("peer").gives("d")
		n.beginReceive("peer").fails(mailbox.ErrGone)
	})
}
