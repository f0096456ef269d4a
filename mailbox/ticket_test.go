package mailbox_test

import (
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

func claimError(ticket string) error {
	m, err := mailbox.Claim[string](ticket)
	if err == nil {
		_ = m.Close()
	}
	return err
}

func TestTicketIsGoodOnce(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		claimants := []agent{b.agent(), b.agent(), b.agent(), b.agent()}
		for _, right := range []mailbox.Right{mailbox.CoOwner, mailbox.Owner} {
			ticket := b.grant(right)
			assert.Regexp(t, `^[\w-]+$`, ticket, "it should pass through a shell unquoted")
			b.expectWhole() // nothing changes until the claim
			for _, c := range claimants {
				c.Tell("claim", ticket)
			}
			answers := map[string]int{}
			for _, c := range claimants {
				answers[c.Line()]++
			}
			assert.Equal(t, map[string]int{ok: 1, failure(mailbox.ErrGone): len(claimants) - 1}, answers)
			requireCause(t, claimError(ticket), mailbox.ErrGone, "ticket")
		}
	})
}

func TestTicketFindsItsOwnDirectory(t *testing.T) {
	b := parallelSite(t).box(kind{pipe, 1, "a name with spaces, ü"})
	b.send("x")
	newSite(t).agent().do("claim", b.grant(mailbox.Owner)).Tell("receive").Expect("x")
}

func TestTicketDiesWithItsGranter(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		for _, end := range []func(agent){
			agent.Kill,
			func(a agent) { a.do("close") },
			func(a agent) { b.agent().do("claim", a.ask("grant", int(mailbox.Owner))) },
		} {
			granter := b.receiver()
			tickets := []string{granter.ask("grant", int(mailbox.CoOwner)), granter.ask("grant", int(mailbox.Owner))}
			end(granter)
			for _, ticket := range tickets {
				requireCause(t, claimError(ticket), mailbox.ErrGone, "ticket")
			}
		}
		b.expectWhole()
	})
}

func TestTicketDoesNotFitALaterMailbox(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		ticket := b.grant(mailbox.Owner)
		require.NoError(t, b.Close())
		requireCause(t, claimError(ticket), mailbox.ErrGone, "ticket")
		later := b.box(b.kind)
		later.grant(mailbox.Owner)
		requireCause(t, claimError(ticket), mailbox.ErrGone, "ticket")
		later.expectWhole()
	})
}

func TestStaleTicketMakesNoDirectory(t *testing.T) {
	s := parallelSite(t)
	s.dir += "/short-lived"
	b := s.box(kind{pipe, 1, "box"})
	ticket := b.grant(mailbox.Owner)
	require.NoError(t, b.Close())
	require.NoError(t, os.Remove(s.dir))
	requireCause(t, claimError(ticket), mailbox.ErrGone, "ticket")
	assert.NoDirExists(t, s.dir)
}

func TestMailboxEndsWithItsClaimant(t *testing.T) {
	each(t, bothLanes, func(t *testing.T, b *box) {
		claimant := b.successor()
		calling := b.beginCall(b.ctx, "x")
		b.untilWaiters(self, 1)
		claimant.Kill()
		calling.fails(mailbox.ErrGone)
	})
}

func TestAlteredTicketIsRefusedAndSpendsNothing(t *testing.T) {
	b := parallelSite(t).box(kind{pipe, 1, "box"})
	ticket := b.grant(mailbox.Owner)
	for i := range len(ticket) {
		other := "A"
		if ticket[i] == 'A' {
			other = "B"
		}
		for _, altered := range []string{ticket[:i], ticket[:i] + other + ticket[i+1:], ticket[:i] + ticket[i+1:], ticket + other} {
			requireCause(t, claimError(altered), fs.ErrInvalid, "ticket")
		}
	}
	assert.NoError(t, claimError(ticket+"\n"), "as read from a file")
}

func TestGrantRefusesBadInput(t *testing.T) {
	s := parallelSite(t)
	b := s.box(kind{pipe, 1, "box"})
	requireCause(t, errorOf(b.Grant(0)), fs.ErrInvalid, "right")
	requireCause(t, errorOf(b.Grant(mailbox.Owner+1)), fs.ErrInvalid, "right")
	requireCause(t, errorOf(s.box(kind{pipe, 1, ""}).Grant(mailbox.Owner)), fs.ErrInvalid, "name")
	assert.ErrorIs(t, errorOf(s.openBox("box").Grant(mailbox.CoOwner)), mailbox.ErrNotOwner)
}

// A ticket names a directory, so this fuzzes the parser and claims nothing.
func FuzzTicket(f *testing.F) {
	m, err := mailbox.Create[string]("box", 1, mailbox.Dir(f.TempDir()))
	require.NoError(f, err)
	defer m.Close()
	ticket, err := m.Grant(mailbox.Owner)
	require.NoError(f, err)
	prefix, _, _ := strings.Cut(ticket, "-")
	for _, seed := range []string{
		ticket, " " + ticket + "\n", ticket[:len(ticket)/2], ticket + "=", ticket + ticket,
		"", prefix + "-", prefix + "-AAAAAA", prefix + "-" + strings.Repeat("A", 27), prefix + "-\xff\x00",
	} {
		f.Add(seed)
	}
	unbroken := strings.NewReplacer("\n", "", "\r", "")
	f.Fuzz(func(t *testing.T, text string) {
		again, err := mailbox.RewriteTicket(text)
		if err != nil {
			require.ErrorIs(t, err, fs.ErrInvalid)
		} else {
			require.Equal(t, unbroken.Replace(strings.TrimSpace(text)), again)
		}
	})
}

func TestTicketsThatNobodyClaimsLeaveRoomForWaiters(t *testing.T) {
	const most = 32768
	b := longSite(t).box(kind{pipe, 1, "box"})
	granter := b.receiver()
	granter.ask("grant", int(mailbox.CoOwner))
	first := b.grant(mailbox.CoOwner)
	for range most - 2 {
		b.grant(mailbox.CoOwner)
	}
	for range 3 {
		requireCause(t, errorOf(b.Grant(mailbox.CoOwner)), mailbox.ErrQuota, "32768 tickets")
	}

	receiving := b.beginReceive(b.ctx)
	b.untilWaiters(self, 1)
	b.sender().do("send x")
	receiving.gives("x")
	caller := b.block(b.sender(), "call x")
	require.NoError(t, b.accept("x", 1).Reply("y"))
	caller.Expect("y")
	b.expectWhole()

	// A ticket gives its place up when it is claimed, and when its granter ends.
	b.agent().do("claim", first)
	granter.do("close")
	b.grant(mailbox.CoOwner)
	b.grant(mailbox.CoOwner)
	require.ErrorIs(t, errorOf(b.Grant(mailbox.CoOwner)), mailbox.ErrQuota)
}
