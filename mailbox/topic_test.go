package mailbox_test

import (
	"context"
	"io"
	"io/fs"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

func TestEverySubscriberGetsEveryMessageInOneOrder(t *testing.T) {
	eachTopic(t, 3, func(t *testing.T, b broadcast) {
		const each = 60
		subscribers := []agent{b.member().do("subscribe"), b.member().do("subscribe"), b.member().do("subscribe")}
		publishers := []agent{b.member().do("open"), b.member().do("open")}
		for _, s := range subscribers {
			s.Tell("drain")
		}
		publishers[0].Tell("stream a", each)
		publishers[1].do("stream b", each)
		publishers[0].Expect(ok)
		require.NoError(t, b.Seal())

		first := subscribers[0].labels()
		assert.Equal(t, series("a", each), withPrefix(first, "a"))
		assert.Equal(t, series("b", each), withPrefix(first, "b"))
		assert.Equal(t, first, subscribers[1].labels())
		assert.Equal(t, first, subscribers[2].labels())
	})
}

func TestSlowestSubscriberHoldsPublishersBackAtExactlyTheCapacity(t *testing.T) {
	eachTopic(t, 2, func(t *testing.T, b broadcast) {
		b.publish("unheard", "by", "anyone")
		quick, slow := b.subscribe(), b.subscribe()
		b.publish("a", "b")
		b.expectOnly(quick, "a", "b")
		require.ErrorIs(t, b.TryPublish("refused"), mailbox.ErrFull)
		require.ErrorIs(t, b.Publish(b.briefly(), "refused"), context.DeadlineExceeded)
		require.ErrorIs(t, b.PublishInPlace(b.briefly(), 1, writing("x")), context.DeadlineExceeded)

		publishing := b.blocked("c")
		require.NoError(t, errorOf(slow.Receive(b.ctx)))
		publishing.succeeds()
		publishing = b.blocked("d")
		require.NoError(t, slow.Close())
		publishing.succeeds()
		b.expectOnly(quick, "c", "d")
		assert.Equal(t, 1, b.subscribers())
		assert.Zero(t, quick.Missed())
	})
}

func TestKilledSubscriberHoldsNobodyBack(t *testing.T) {
	eachTopic(t, 1, func(t *testing.T, b broadcast) {
		first, second := b.member().do("subscribe"), b.member().do("subscribe")
		first.Stop()
		b.publish("a")
		publishing := b.blocked("b")
		second.KillQuietly()
		b.until("one is left", func() bool { return b.subscribers() == 1 })
		publishing.stillWaits()
		first.KillQuietly()
		publishing.succeeds()

		third := b.member().do("subscribe")
		b.publish("c")
		third.KillQuietly()
		b.until("a publisher that never waits learns of it", func() bool { return b.TryPublish("d") == nil })
	})
}

func TestLossySubscriberResumesAtTheLastCapacityMessages(t *testing.T) {
	eachTopic(t, 3, func(t *testing.T, b broadcast) {
		viewer := b.member().do("subscribe-lossy")
		viewer.Stop()
		labels := series("m", 200)
		b.publish(labels...)
		viewer.Continue()
		for _, label := range labels[197:] {
			assert.Equal(t, label+" missed 197", viewer.ask("receive"))
		}
		viewer.Tell("receive")
		b.untilWaits(viewer.PID())
		b.publish("next")
		viewer.Expect("next missed 197")
	})
}

func TestLossySubscriberStoppedAnywhereHoldsNobodyBack(t *testing.T) {
	b := parallelSite(t).broadcast(500)
	b.publish(shortSeries("old", 500)...)
	viewer := b.member().do("churn")
	for range 150 {
		proctest.OutlastOvertaking() // in which it gets somewhere else
		viewer.Stop()
		require.NoError(t, b.TryPublish("news"))
		viewer.Continue()
	}
}

func TestLossySubscriberIsNotStarvedOfLargeMessages(t *testing.T) {
	const label = "frame+2000000"
	eachTopic(t, 1, func(t *testing.T, b broadcast) {
		s := b.subscribe(mailbox.Lossy())
		b.member().do("open").Tell("flood", label)
		for range 10 {
			text, err := s.Receive(b.ctx)
			require.NoError(t, err)
			require.Equal(t, label, labelOf(text))
		}
	})
}

func TestReplayStartsWithTheLatestMessages(t *testing.T) {
	eachTopic(t, 3, func(t *testing.T, b broadcast) {
		b.expectOnly(b.subscribe(mailbox.Replay(5), mailbox.Lossy()))
		b.publish("a", "b+50000")
		b.expectOnly(b.subscribe(mailbox.Replay(5), mailbox.Lossy()), "a", "b+50000")
		b.publish("c", "d+50000", "e")
		b.expectOnly(b.subscribe(mailbox.Replay(0)))
		b.expectOnly(b.subscribe(mailbox.Replay(2)), "d+50000", "e")
		lossy := b.subscribe(mailbox.Replay(2), mailbox.Lossy())
		b.expectOnly(lossy, "d+50000", "e")
		assert.Zero(t, lossy.Missed())

		late := b.subscribe(mailbox.Replay(100))
		require.ErrorIs(t, b.TryPublish("refused"), mailbox.ErrFull, "what is replayed counts as a backlog")
		b.expectOnly(late, "c", "d+50000", "e")
	})
}

func TestTopicKeepsItsLastMessagesAndLittleMore(t *testing.T) {
	for name, stint := range map[string]int{"one publisher": 20_000, "publishers that come and go": 700} {
		t.Run(name, func(t *testing.T) {
			b := parallelSite(t).broadcast(1000)
			viewer, labels := b.subscribe(mailbox.Lossy()), shortSeries("m", 20_000)
			for part := range slices.Chunk(labels, stint) {
				other, err := mailbox.OpenTopic[string](b.ctx, topicName, b.at()...)
				require.NoError(t, err)
				b.publish(part[0])
				require.NoError(t, publishAll(b.ctx, other, part[1:]))
				assert.Less(t, b.spaceOf(topicName, names.DataFile), int64(256<<10))
				require.NoError(t, other.Close())
			}
			b.expectOnly(b.subscribe(mailbox.Replay(1000)), labels[19_000:]...)
			b.expectOnly(viewer, labels[19_000:]...)
		})
	}
}

func TestUnboundedTopicNeverWaitsAndGivesItsSpaceBack(t *testing.T) {
	eachTopic(t, mailbox.Unbounded, func(t *testing.T, b broadcast) {
		slow, doomed := b.member().do("subscribe"), b.member().do("subscribe")
		slow.Stop()
		labels := series("m", 300)
		b.publish(labels...)
		require.Greater(t, b.spaceOf(topicName, names.DataFile), int64(512<<10))
		require.NoError(t, b.Seal())
		doomed.KillQuietly()
		slow.Continue()
		slow.Tell("drain")
		require.Equal(t, labels, slow.labels())
		proctest.SkipIfPortable(t, "a file never gives space back")
		b.until("the space is back", func() bool { return b.spaceOf(topicName, names.DataFile) < 256<<10 })
	})
}

func TestOldMessagesAreDroppedBeforeTheQuotaIsReached(t *testing.T) {
	eachTopic(t, 10, func(t *testing.T, b broadcast) {
		viewer := b.subscribe(mailbox.Lossy())
		b.publish("a+400", "b+400", "c+400", "d+400")
		recorder := b.subscribe()
		b.publish("e+400")
		requireCause(t, b.Publish(b.ctx, message("big+700")), mailbox.ErrQuota, "MaxBytes")
		b.expectOnly(viewer, "d+400", "e+400")
		assert.EqualValues(t, 3, viewer.Missed())
		b.expectOnly(recorder, "e+400")
		b.publish("big+900")
		b.expectOnly(recorder, "big+900")
	}, mailbox.MaxBytes(1000))
}

func TestUnboundedTopicCountsOnlyUnreadBytes(t *testing.T) {
	b := parallelSite(t).broadcast(mailbox.Unbounded, mailbox.MaxBytes(1000))
	s := b.subscribe()
	for range 5 {
		b.publish("a+400", "b+400")
		require.ErrorIs(t, b.TryPublish(message("c+400")), mailbox.ErrQuota)
		b.expectOnly(s, "a+400", "b+400")
	}
}

func TestSealEndsPublishersAndThenSubscribers(t *testing.T) {
	eachTopic(t, 1, func(t *testing.T, b broadcast) {
		slow, waiting := b.subscribe(), b.member().do("subscribe")
		waiting.Tell("drain")
		b.publish("last")
		publishing := b.blocked("late")
		require.NoError(t, b.Seal())
		publishing.fails(mailbox.ErrSealed)
		assert.Equal(t, []string{"last"}, waiting.labels())
		require.ErrorIs(t, b.PublishInPlace(b.ctx, 1, func([]byte) error { panic("it ran") }), mailbox.ErrSealed)
		require.NoError(t, b.Close())
		require.NoError(t, errorOf(slow.Receive(b.ctx)))
		require.Equal(t, io.EOF, errorOf(slow.Receive(b.ctx)))
	})
}

func TestSubscriptionOutlivesItsTopic(t *testing.T) {
	s := parallelSite(t)
	creator := s.member().do("create 2")
	sub, err := mailbox.Subscribe[string](s.ctx, topicName, s.at()...)
	keep(s, sub, err)
	waiting, publisher := s.member().do("subscribe"), s.member().do("open")
	creator.do("publish a b+70000")
	waiting.Tell("drain")
	publisher.Tell("publish c")
	s.untilWaiting(publisher.PID())
	creator.KillQuietly()

	publisher.Expect(failure(mailbox.ErrGone))
	waiting.Expect(failure(mailbox.ErrGone))
	s.broadcast(1).publish("to the successor")
	for _, label := range []string{"a", "b+70000"} {
		s.fetch(func() (string, error) { return sub.Receive(s.ctx) }).gives(label)
	}
	require.ErrorIs(t, errorOf(sub.Receive(s.ctx)), mailbox.ErrGone)
}

func TestPersistentTopicStaysUntilItIsRemoved(t *testing.T) {
	s := parallelSite(t)
	require.NoError(t, s.broadcast(2, mailbox.Persistent()).Close())
	s.member().do("subscribe").do("open").do("publish a b").KillQuietly()
	s.member().do("open").do("publish c").exit()

	b := s.broadcast(2, mailbox.Persistent())
	sub := b.subscribe(mailbox.Replay(2))
	b.expectOnly(sub, "b", "c")
	requireCause(t, errorOf(mailbox.CreateTopic[string](topicName, 3, s.at(mailbox.Persistent())...)), mailbox.ErrMismatch, "capacity 2")
	receiving := s.fetch(func() (string, error) { return sub.Receive(s.ctx) })
	b.untilWaits(self)
	require.NoError(t, mailbox.Remove(topicName, s.at()...))
	receiving.fails(mailbox.ErrGone)
	require.ErrorIs(t, b.Publish(s.ctx, "late"), mailbox.ErrGone)
}

func TestChildInheritsAnUnnamedTopic(t *testing.T) {
	s := parallelSite(t)
	topic, err := mailbox.CreateTopic[string]("", 4, s.at(mailbox.ByReference())...)
	b := broadcast{s, keep(s, topic, err)}
	own := b.subscribe()
	child := agent{s.start(memberRole, handle(topic))}.do("inherit").do("publish up")
	b.publish("down")
	assert.Equal(t, "up missed 0", child.ask("receive"))
	assert.Equal(t, "down missed 0", child.ask("receive"))
	child.exit()
	b.publish("still there")
	b.expectOnly(own, "up", "down", "still there")
}

func TestCloseWakesATopicsWaiters(t *testing.T) {
	b := parallelSite(t).broadcast(1, mailbox.Persistent())
	s := b.subscribe()
	receiving := b.fetch(func() (string, error) { return s.Receive(b.ctx) })
	b.untilWaits(self)
	require.NoError(t, s.Close())
	receiving.fails(fs.ErrClosed)

	b.subscribe()
	b.publish("a")
	publishing := b.blocked("b")
	require.NoError(t, b.Close())
	publishing.fails(fs.ErrClosed)
	require.ErrorIs(t, errorOf(b.Subscribe()), fs.ErrClosed)
	require.ErrorIs(t, errorOf(b.Subscribers()), fs.ErrClosed)
}

func TestBadInputToATopicNamesTheCauseAndChangesNothing(t *testing.T) {
	s := parallelSite(t)
	b := s.broadcast(2, mailbox.MaxSize(10))
	sub := b.subscribe()
	create[string](s, "box", 1)
	endless, err := mailbox.CreateTopic[string]("endless", mailbox.Unbounded, s.at()...)
	keep(s, endless, err)
	before := s.files()
	makeTopic := func(name string, capacity int, opts ...mailbox.Option) error {
		return errorOf(mailbox.CreateTopic[string](name, capacity, s.at(opts...)...))
	}
	subscribe := func(name string, opts ...mailbox.Option) error {
		return errorOf(mailbox.Subscribe[string](s.ctx, name, s.at(opts...)...))
	}
	for _, c := range []struct {
		err, want error
		words     string
	}{
		{makeTopic("new", 0), fs.ErrInvalid, "capacity is 0"},
		{makeTopic("new", -2), fs.ErrInvalid, "capacity is -2"},
		{makeTopic("new", 1, mailbox.Overwrite()), fs.ErrInvalid, "Overwrite"},
		{makeTopic("new", 1, mailbox.Durable()), fs.ErrInvalid, "Durable"},
		{makeTopic("new", 1, mailbox.Lossy()), fs.ErrInvalid, "Lossy"},
		{makeTopic("new", 1, mailbox.MaxBytes(0)), fs.ErrInvalid, "MaxBytes"},
		{makeTopic("a/b", 1), fs.ErrInvalid, "name"},
		{makeTopic("", 1, mailbox.Persistent()), fs.ErrInvalid, "name"},
		{makeTopic(topicName, 2), fs.ErrExist, topicName},
		{makeTopic("box", 1, mailbox.Persistent()), mailbox.ErrMismatch, "mailbox"},
		{errorOf(mailbox.OpenTopic[string](s.ctx, "box", s.at()...)), mailbox.ErrMismatch, "mailbox"},
		{errorOf(mailbox.OpenTopic[string](s.ctx, topicName, s.at(mailbox.Replay(1))...)), fs.ErrInvalid, "Replay"},
		{errorOf(mailbox.OpenTopic[string](s.ctx, topicName, s.at(mailbox.Durable())...)), fs.ErrInvalid, "Durable"},
		{errorOf(mailbox.OpenTopic[string](s.briefly(), "missing", s.at()...)), context.DeadlineExceeded, "missing"},
		{errorOf(mailbox.Open[string](s.ctx, topicName, s.at()...)), mailbox.ErrMismatch, "topic"},
		{errorOf(mailbox.Create[string]("new", 1, s.at(mailbox.Lossy())...)), fs.ErrInvalid, "Lossy"},
		{subscribe("box"), mailbox.ErrMismatch, "mailbox"},
		{subscribe(topicName, mailbox.Replay(-1)), fs.ErrInvalid, "Replay is -1"},
		{subscribe(topicName, mailbox.Overwrite()), fs.ErrInvalid, "Lossy"},
		{subscribe("endless", mailbox.Lossy()), fs.ErrInvalid, "unbounded"},
		{errorOf(endless.Subscribe(mailbox.Replay(0))), fs.ErrInvalid, "unbounded"},
		{b.Publish(s.ctx, "eleven long"), mailbox.ErrTooLarge, "10"},
		{b.PublishInPlace(s.ctx, 11, writing("")), mailbox.ErrTooLarge, "10"},
		{b.PublishInPlace(s.ctx, -1, writing("")), fs.ErrInvalid, "size"},
		{b.PublishInPlace(s.ctx, 1, nil), fs.ErrInvalid, "function"},
		{sub.ReceiveInPlace(s.ctx, nil), fs.ErrInvalid, "function"},
		{sub.ReceiveInto(s.ctx, nil), fs.ErrInvalid, "pointer"},
	} {
		requireCause(t, c.err, c.want, c.words)
	}
	assert.Equal(t, before, s.files())
	assert.Equal(t, 1, b.subscribers())
	b.expectOnly(sub)
}

func TestMessageOfAnotherTypeIsUsedUpForThatSubscriberAlone(t *testing.T) {
	b := parallelSite(t).broadcast(4)
	texts := b.subscribe()
	numbers, err := mailbox.Subscribe[int](b.ctx, topicName, b.at()...)
	keep(b.site, numbers, err)
	b.publish("text")
	_ = requireAs[*mailbox.DecodeError](t, errorOf(numbers.Receive(b.ctx)))
	require.ErrorIs(t, errorOf(numbers.TryReceive()), mailbox.ErrEmpty)
	b.expectOnly(texts, "text")
}
