package mailbox_test

import (
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/wait"
	"github.com/pipepost/pipepost/mailbox"
)

// stopInLine stops a child that waits, once newcomers may no longer pass it.
func (b *box) stopInLine(a agent, line wait.List) {
	b.until("newcomers must queue", func() bool { return !mailbox.LinesOf(b.Mailbox).MayPass(line) })
	a.Stop()
}

func TestTryThatMeetsAStoppedProcessSaysSo(t *testing.T) {
	const cause = "a stopped or slow process is in the way"
	each(t, namedKinds(allLanes, 1), func(t *testing.T, b *box) {
		_, err := b.TryReceive()
		assert.NotContains(t, err.Error(), cause)
		b.stopInLine(b.block(b.receiver(), "receive"), wait.Takers)
		b.send("one")
		requireCause(t, errorOf(b.TryReceive()), mailbox.ErrEmpty, cause)
		requireCause(t, errorOf(b.TryAccept()), mailbox.ErrEmpty, cause)

		other := b.box(kind{b.lane, 1, "other"})
		other.send("one")
		assert.NotContains(t, other.TrySend("two").Error(), cause)
		other.stopInLine(other.block(other.sender(), "send two"), wait.Givers)
		other.expect("one")
		requireCause(t, other.TrySend("three"), mailbox.ErrFull, cause)
	})
}

func TestErrorsCallAnUnnamedMailboxThat(t *testing.T) {
	b := parallelSite(t).box(kind{pipe, 1, ""})
	b.heir(b.AsOwner()).do("close")
	for op, err := range map[string]error{
		"Send":      b.Send(b.ctx, "x"),
		"TrySend":   b.TrySend("x"),
		"SendBatch": errorOf(b.SendBatch(b.ctx, []string{"x"})),
		"Call":      errorOf(mailbox.Call[string](b.ctx, b.Mailbox, "x")),
		"Receive":   errorOf(b.Receive(b.ctx)),
		"Accept":    errorOf(b.Accept(b.ctx)),
		"Select":    errorOf(selectText(b.ctx, b.Mailbox)),
		"Serve":     mailbox.Serve(b.ctx, b.Mailbox, 1, obey),
		"Stats":     errorOf(b.Stats()),
		"Seal":      b.Seal(),
		"Grant":     errorOf(b.Grant(mailbox.CoOwner)),
	} {
		assert.ErrorContains(t, err, " unnamed mailbox: ", op)
	}
}

func TestMismatchCallsAnUnboundedMailboxThat(t *testing.T) {
	s := parallelSite(t)
	s.box(kind{persistent, mailbox.Unbounded, "unlimited"})
	s.box(kind{persistent, 5, "limited"})
	requireCause(t, errorOf(mailbox.Create[string]("unlimited", 5, s.at(mailbox.Persistent())...)), mailbox.ErrMismatch, "unbounded")
	err := errorOf(mailbox.Create[string]("limited", mailbox.Unbounded, s.at(mailbox.Persistent())...))
	requireCause(t, err, mailbox.ErrMismatch, "capacity 5")
	assert.NotContains(t, err.Error(), "capacity -1")
}

func TestServeLogsAPanicWithItsStack(t *testing.T) {
	b := parallelSite(t).box(kind{persistent, several, "box"})
	log, err := os.Create(t.TempDir() + "/log")
	cmd := b.command(agentRole)
	cmd.Stderr = keep(b.site, log, err)
	server := agent{proctest.Launch(t, cmd, nil)}.do("open box")
	server.Tell("serve 1")
	b.send("panic=plain\x1b[2J")
	require.ErrorContains(t, b.beginCall(b.ctx, "panic=call").wait(), "handler panicked")
	require.NoError(t, b.Seal())
	server.Expect(ok)

	logged := string(proctest.Must(os.ReadFile(log.Name())))
	for _, value := range []string{`"plain\x1b[2J"`, `"call"`} {
		assert.Contains(t, logged, fmt.Sprintf("serve \"box\": handler panicked: %s\ngoroutine ", value))
	}
	assert.Contains(t, logged, "mailbox_test.obey(")
}
