package mailbox_test

import (
	"context"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// successor makes a child the owner: by ticket if the mailbox has a name.
func (b *box) successor() agent {
	if b.name == "" {
		return b.heir(b.AsOwner())
	}
	return b.agent().do("claim", b.grant(mailbox.Owner))
}

func TestOwnershipMovesWithTheQueuedMessages(t *testing.T) {
	each(t, kinds(ownedLanes, several, mailbox.Unbounded), func(t *testing.T, b *box) {
		labels := b.fill()
		b.expect(labels[0]) // so that some have been read ahead
		lent := b.accept(labels[1], 1)
		heir := b.successor()
		assert.ErrorIs(t, errorOf(b.TryReceive()), mailbox.ErrNotOwner)
		assert.ErrorIs(t, link.Start(b.command(agentRole), handle(b.AsOwner())), mailbox.ErrNotOwner)
		assert.ErrorIs(t, link.Start(b.command(agentRole), handle(b.AsCoOwner())), mailbox.ErrNotOwner)

		require.NoError(t, lent.Requeue())
		b.send("still-a-sender")
		require.NoError(t, b.Close())
		heir.do("seal").Tell("drain")
		assert.Equal(t, append(labels[1:], "still-a-sender"), heir.labels())
	})
}

func TestOldOwnersWaitingReceivesEnd(t *testing.T) {
	each(t, kinds(ownedLanes, mailbox.Rendezvous, several), func(t *testing.T, b *box) {
		waiting := []*task{b.beginReceive(b.ctx), b.begin(func() error { return mailbox.Serve(b.ctx, b.Mailbox, 2, obey) })}
		b.untilWaiters(self, len(waiting))
		heir := b.successor()
		for _, k := range waiting {
			k.fails(mailbox.ErrNotOwner)
		}
		heir.Tell("receive")
		b.send("x")
		heir.Expect("x")
	})
}

func TestHandoverUnderLoadLosesNothing(t *testing.T) {
	each(t, namedKinds(ownedLanes, capacities...), func(t *testing.T, b *box) {
		const perOwner = 60
		owners := []agent{b.successor(), b.agent(), b.agent()}
		labels := series("m", perOwner*len(owners))
		var got []string
		for i, owner := range owners {
			ticket := owner.ask("grant", int(mailbox.Owner))
			owner.Tell("drain")
			part := labels[i*perOwner:][:perOwner]
			b.send(part[:perOwner/2]...)
			sending := b.begin(func() error { return sendAll(b.ctx, b.Mailbox, part[perOwner/2:]) })
			if i == len(owners)-1 {
				sending.succeeds()
				require.NoError(t, b.Seal())
				got = append(got, owner.labels()...)
				break
			}
			owners[i+1].do("claim", ticket)
			got = append(got, owner.labels()...)
			owner.Kill()
			for len(got) < (i+1)*perOwner {
				got = append(got, owners[i+1].ask("receive"))
			}
			sending.succeeds()
		}
		assert.Equal(t, labels, got)
	})
}

// relayRole passes its mailbox to an agent, which takes its commands from file 3,
// and exits at once.
var relayRole = proctest.NewRole("relay", func([]string) {
	cmd := agentRole.Command()
	cmd.Stdin = os.NewFile(3, "commands")
	proctest.Check(link.Start(cmd, handle(inherited().AsOwner())))
})

func TestOldOwnerMayExitStraightAfterStart(t *testing.T) {
	each(t, kinds(ownedLanes, capacities...), func(t *testing.T, b *box) {
		labels := b.fill()
		// Waiting for the relay closes its input, so its heir needs a pipe of its own.
		r, w, err := os.Pipe()
		require.NoError(t, err)
		defer r.Close()
		defer w.Close()
		cmd := b.command(relayRole)
		cmd.ExtraFiles = []*os.File{r}
		relay := proctest.Launch(t, cmd, handle(b.AsOwner()))
		sending := b.beginSend(b.ctx, "last")
		relay.Wait()

		_, err = w.WriteString("inherit box\ndrain\n")
		require.NoError(t, err)
		sending.succeeds()
		require.NoError(t, b.Seal())
		assert.Equal(t, append(labels, "last"), agent{relay.Expect(ok)}.labels())
	})
}

func TestMailboxLastsWhileAnyCoOwnerDoes(t *testing.T) {
	each(t, kinds(ownedLanes, mailbox.Rendezvous, 1), func(t *testing.T, b *box) {
		first, second := b.receiver(), b.receiver()
		third := b.successor()
		labels := b.fill()
		sending := b.beginSend(b.ctx, "waiting")
		b.untilWaiters(self, 1)
		first.Kill()
		third.Kill()
		for _, label := range append(labels, "waiting") {
			second.Tell("receive").Expect(label)
		}
		sending.succeeds()

		calling := b.beginCall(b.ctx, "never")
		b.untilWaiters(self, 1)
		second.Kill()
		calling.fails(mailbox.ErrGone)
	})
}

func TestKeyIsInheritedOnce(t *testing.T) {
	b := parallelSite(t).box(kind{pipe, 1, ""})
	child := b.sender().do("send x")
	child.Tell("inherit box").Expect(failure(fs.ErrNotExist))
	child.Tell("inherit other").Expect(failure(fs.ErrNotExist))
	assert.ErrorIs(t, errorOf(mailbox.Inherit[string]("box")), fs.ErrNotExist)
	b.expectOnly("x")
}

func TestPersistentMailboxHasNoOwnerToChange(t *testing.T) {
	b := parallelSite(t).box(kind{persistent, 1, "box"})
	requireCause(t, link.Start(b.command(agentRole), handle(b.AsOwner())), fs.ErrInvalid, "persistent")
	requireCause(t, errorOf(b.Grant(mailbox.Owner)), fs.ErrInvalid, "persistent")
	requireCause(t, errorOf(b.Grant(mailbox.CoOwner)), fs.ErrInvalid, "persistent")
	b.heir(b.AsSender()).do("send x")
	b.heir(b.AsCoOwner()).Tell("receive").Expect("x")
}

var quitterRole = proctest.NewRole("quitter", func([]string) {})

func TestScenarioChildDiesBeforeItConnects(t *testing.T) {
	proctest.NoLeaks(t)
	for _, k := range kinds(ownedLanes, 1) {
		t.Run(k.String(), func(t *testing.T) {
			s := parallelSite(t)
			b := s.box(k)
			b.send("kept")
			files := s.files()
			for _, right := range []link.Handle{b.AsSender(), b.AsCoOwner(), b.AsOwner()} {
				assert.ErrorIs(t, link.Start(exec.Command(filepath.Join(s.dir, "missing")), handle(right)), fs.ErrNotExist)
			}
			assert.Equal(t, files, s.files())
			s.start(quitterRole, handle(b.AsCoOwner())).Wait()
			b.expectOnly("kept")

			b.send("lost")
			sending := b.beginSend(b.ctx, "never")
			b.untilWaiters(self, 1)
			s.start(quitterRole, handle(b.AsOwner()))
			sending.fails(mailbox.ErrGone)
			require.NoError(t, b.Close())
			s.untilOnly()
		})
	}
}

// spawnerRole starts an orphan from a thread that then ends.
var spawnerRole = proctest.NewRole("spawner", func([]string) {
	m := inherited()
	proctest.OnBriefThread(func() { proctest.Check(link.Start(orphanRole.Command(), handle(m.AsCoOwner()))) })
	proctest.Say("thread ended")
	proctest.Hear()
})

var orphanRole = proctest.NewRole("orphan", func([]string) {
	m := inherited()
	ctx, cancel := context.WithTimeout(context.Background(), proctest.Patience)
	defer cancel()
	go func() {
		<-link.ParentDone()
		proctest.Say("parent ended")
	}()
	_ = mailbox.Serve(ctx, m, 1, obey) // until the test seals or removes the mailbox
})

func TestScenarioOrphansAndChildrenKilledByMistake(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		defer b.Seal() //nolint:errcheck // only to end the orphan
		parent := b.start(spawnerRole, handle(b.AsOwner())).Expect("thread ended")
		b.beginCall(b.ctx, "alive").gives("alive")
		assert.Empty(t, parent.Lines)
		parent.Kill()
		parent.Expect("parent ended")
		b.beginCall(b.ctx, "still-alive").gives("still-alive")
	})
}
