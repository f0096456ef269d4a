package mailbox_test

import (
	"context"
	"errors"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

func TestKilledSenderLeavesWhatItSentAndNoMore(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		child := b.sender().do("stream m", b.room())
		if b.capacity != mailbox.Unbounded {
			b.block(child, "send never")
		}
		child.Kill()
		b.expectOnly(series("m", b.room())...)
		b.expectWhole()
	})
}

func TestKilledReceiverTakesNothingMore(t *testing.T) {
	each(t, everyKind, func(t *testing.T, b *box) {
		// It may have read ahead of the message that it was given.
		child, labels := b.receiver(), b.fill()
		if len(labels) > 1 {
			child.Tell("receive").Expect(labels[0])
			child.Kill()
			b.expectOnly(labels[1:]...)
			child = b.receiver()
		} else {
			b.expectOnly(labels...)
		}

		b.block(child, "receive")
		behind := b.beginReceive(b.ctx)
		b.untilWaiters(self, 1)
		child.Kill()
		b.send("next")
		behind.gives("next")
		b.expectWhole()
	})
}

func TestMailboxEndsWithItsLastOwner(t *testing.T) {
	each(t, kinds(ownedLanes, capacities...), func(t *testing.T, b *box) {
		owner := b.heir(b.AsOwner())
		waiting := b.beginCall(b.ctx, "call")
		b.untilWaiters(self, 1)
		owner.Kill()
		waiting.fails(mailbox.ErrGone)
		assert.ErrorIs(t, b.Send(b.ctx, "x"), mailbox.ErrGone)
		assert.ErrorIs(t, errorOf(b.Stats()), mailbox.ErrGone)
		if b.name == "" {
			return
		}
		assert.ErrorIs(t, errorOf(mailbox.TryOpen[string](b.name, b.at()...)), fs.ErrNotExist)
		later := b.box(b.kind)
		assert.ErrorIs(t, b.Send(b.ctx, "x"), mailbox.ErrGone, "an old handle must not move on")
		require.NoError(t, b.Close())
		later.expectWhole()
		b.openBox(b.name)
	})
}

func TestWaitingSendersLearnOfTheOwnersEnd(t *testing.T) {
	each(t, kinds(ownedLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		owner := b.heir(b.AsOwner())
		b.fill()
		first := b.block(b.sender(), "send never")
		second := b.beginSend(b.ctx, "never")
		b.untilWaiters(self, 1)
		if b.name == "" {
			owner.do("close")
		} else {
			owner.Kill()
		}
		first.Expect(failure(mailbox.ErrGone))
		second.fails(mailbox.ErrGone)
	})
}

func TestSenderThatNeverWaitsLearnsOfTheOwnersDeath(t *testing.T) {
	each(t, kinds(ownedLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		owner := b.heir(b.AsOwner())
		b.send("before")
		owner.Kill()
		var err error
		b.until("a send fails", func() bool {
			err = b.Send(b.ctx, "after")
			return err != nil
		})
		assert.ErrorIs(t, err, mailbox.ErrGone)
	})
}

func TestRemoveEndsAMailboxInUse(t *testing.T) {
	each(t, namedKinds(allLanes, capacities...), func(t *testing.T, b *box) {
		receiving := b.beginReceive(b.ctx)
		b.untilWaiters(self, 1)
		child := b.sender().do("remove", b.name)
		receiving.fails(mailbox.ErrGone)
		child.Tell("send x").Expect(failure(mailbox.ErrGone))
		child.Tell("remove", b.name).Expect(failure(fs.ErrNotExist))
		assert.NotContains(t, b.files(), b.name)

		later := b.box(b.kind)
		require.NoError(t, b.Close())
		later.expectWhole()
		assert.Contains(t, b.files(), b.name, "closing the old owner must spare the new mailbox")
	})
}

func TestUnboundedSendNeverWaitsForAStoppedReceiver(t *testing.T) {
	each(t, kinds(allLanes, mailbox.Unbounded), func(t *testing.T, b *box) {
		const rounds, perRound = 10, 40
		child := b.block(b.receiver(), "drain")
		labels := series("m", rounds*perRound)
		for i := range rounds {
			child.Stop() // from the second round on, with a backlog to be busy with
			b.send(labels[i*perRound:][:perRound]...)
			received := b.stats().Received
			child.Continue()
			b.until("the child receives", func() bool { return b.stats().Received > received })
		}
		require.NoError(t, b.Seal())
		assert.Equal(t, labels, child.labels())
	})
}

func TestStoppedReceiverIsNotDead(t *testing.T) {
	each(t, kinds(ownedLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		owner := b.block(b.heir(b.AsOwner()), "drain")
		owner.Stop()
		labels := b.fill()
		assert.ErrorIs(t, b.TrySend("never"), mailbox.ErrFull)
		assert.ErrorIs(t, b.Send(b.briefly(), "never"), context.DeadlineExceeded)
		assert.Equal(t, b.capacity, b.stats().Len)
		sending := b.beginSend(b.ctx, "last")
		b.untilWaiters(self, 1)
		owner.Continue()
		require.NoError(t, errors.Join(sending.wait(), b.Seal()))
		assert.Equal(t, append(labels, "last"), owner.labels())
	})
}
