package mailbox_test

import (
	"io"
	"io/fs"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

func TestPersistentMailboxOutlivesEveryProcess(t *testing.T) {
	s := parallelSite(t)
	labels := series("m", 300)
	s.agent().do("create jobs -1 persistent").do("stream m", len(labels)).Kill()
	s.untilOnly("jobs")

	worker := s.agent().do("open jobs")
	worker.Tell("receive").Expect(labels[0])
	worker.Tell("accept").Expect(labels[1] + " attempt 1")
	worker.Kill()
	s.agent().do("create jobs -1 persistent").do("send last").do("seal").do("close").exit()
	s.untilOnly("jobs")

	b := s.openBox("jobs")
	assert.Equal(t, mailbox.Stats{Len: 300, Capacity: mailbox.Unbounded, Sent: 301, Received: 1, ViaSpool: 301}, b.stats())
	assert.ErrorIs(t, b.Send(s.ctx, "x"), mailbox.ErrSealed)
	require.NoError(t, b.accept(labels[1], 2).Ack())
	b.expect(append(labels[2:], "last")...)
	assert.Same(t, io.EOF, errorOf(b.Receive(s.ctx)))

	require.NoError(t, b.Close())
	require.NoError(t, mailbox.Remove("jobs", s.at()...))
	s.untilOnly()
}

func TestPersistentCapacityHoldsWithNobodyAttached(t *testing.T) {
	s := parallelSite(t)
	sender := s.agent().do("create jobs 2 persistent").do("send a b")
	sender.Tell("send never")
	s.untilWaiting(sender.PID())
	sender.Kill()

	b := s.box(kind{persistent, 2, "jobs"})
	assert.ErrorIs(t, b.TrySend("extra"), mailbox.ErrFull)
	b.expectOnly("a", "b")
	b.expectWhole()
}

func TestCallWaitsInAPersistentMailboxForAServer(t *testing.T) {
	b := parallelSite(t).box(kind{persistent, 1, "box"})
	caller := b.block(b.sender(), "call x")
	require.NoError(t, b.Close())
	b.receiver().Tell("serve 1")
	caller.Expect("x")
}

func TestRacingCreatorsShareOnePersistentMailbox(t *testing.T) {
	s := parallelSite(t)
	creators := []agent{s.agent(), s.agent(), s.agent(), s.agent()}
	labels := shortSeries("m", len(creators))
	for _, name := range shortSeries("box", 10) {
		for i, c := range creators {
			c.Tell("create", name, "-1 persistent").Tell("send", labels[i])
		}
		for _, c := range creators {
			c.Expect(ok).Expect(ok)
		}
		assert.ElementsMatch(t, labels, s.openBox(name).take(len(labels)))
	}
}

func TestPersistentMailboxWithOtherSettingsIsRefused(t *testing.T) {
	s := parallelSite(t)
	b := s.box(kind{persistent, 5, "box"})
	b.send("kept")
	create := func(name string, capacity int, opts ...mailbox.Option) error {
		return errorOf(mailbox.Create[string](name, capacity, s.at(opts...)...))
	}
	requireCause(t, create("box", 6, mailbox.Persistent()), mailbox.ErrMismatch, "capacity")
	requireCause(t, create("box", 5, mailbox.Persistent(), mailbox.Overwrite()), mailbox.ErrMismatch, "Overwrite")
	requireCause(t, create("box", 5, mailbox.Persistent(), mailbox.MaxSize(9)), mailbox.ErrMismatch, "MaxSize")
	requireCause(t, create("box", 5, mailbox.Persistent(), mailbox.MaxBytes(9)), mailbox.ErrMismatch, "MaxBytes")
	assert.ErrorIs(t, create("box", 5), fs.ErrExist)
	b.expectOnly("kept")

	s.box(kind{shared, 5, "owned"})
	requireCause(t, create("owned", 5, mailbox.Persistent()), mailbox.ErrMismatch, "persistent")
	requireCause(t, create("", 5, mailbox.Persistent()), fs.ErrInvalid, "name")
}
