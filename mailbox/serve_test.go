package mailbox_test

import (
	"context"
	"io/fs"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

func TestServeSurvivesItsHandlers(t *testing.T) {
	each(t, namedKinds(allLanes, capacities...), func(t *testing.T, b *box) {
		server := b.receiver()
		server.Tell("serve 1")
		assert.Equal(t, "refused", requireAs[*mailbox.RemoteError](t, b.beginCall(b.ctx, "fail=refused").wait()).Message)
		assert.Contains(t, requireAs[*mailbox.RemoteError](t, b.beginCall(b.ctx, "panic=boom").wait()).Message, "boom")
		b.send("size=1", "panic=plain", "fail=plain")
		server.Expect("ran")
		b.beginCall(b.ctx, "echo+70000").gives("echo+70000")
		require.NoError(t, b.Seal())
		server.Expect(ok)
	})
}

func TestServeSurvivesGoexit(t *testing.T) {
	b := parallelSite(t).box(kind{pipe, 1, ""})
	serving := b.begin(func() error {
		return mailbox.Serve(b.ctx, b.Mailbox, 1, func(_ context.Context, request string) (string, error) {
			if request == "exit" {
				runtime.Goexit()
			}
			return request, nil
		})
	})
	_ = requireAs[*mailbox.RemoteError](t, b.beginCall(b.ctx, "exit").wait())
	b.beginCall(b.ctx, "next").gives("next")
	require.NoError(t, b.Seal())
	serving.succeeds()
}

func TestServeRunsUpToItsWorkersAtOnce(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		const workers = 3
		server := b.receiver()
		server.Tell("serve", workers)
		var cancels []context.CancelFunc
		for range workers {
			ctx, cancel := context.WithCancel(b.ctx)
			cancels = append(cancels, cancel)
			defer b.beginCall(ctx, "hang").fails(context.Canceled)
			defer cancel()
			server.Expect("ran")
		}
		b.beginCall(b.briefly(), "no-worker").fails(context.DeadlineExceeded)
		queued := b.beginCall(b.ctx, "queued")
		b.untilWaiters(self, workers+1)
		assert.EqualValues(t, workers, b.stats().Received)

		cancels[0]()
		server.Expect("released")
		queued.gives("queued")
	})
}

func TestHandlerIsReleasedWhenItsCallerIsKilled(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		server, caller := b.receiver(), b.sender()
		server.Tell("serve 1")
		caller.Tell("call hang")
		server.Expect("ran")
		caller.Kill()
		server.Expect("released")
		b.beginCall(b.ctx, "next").gives("next")
	})
}

func TestCancelledServeWaitsForHandlersAndLosesNoJob(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		ctx, cancel := context.WithCancel(b.ctx)
		defer cancel()
		b.send("job")
		finished := false
		err := mailbox.Serve(ctx, b.Mailbox, 2, func(ctx context.Context, _ string) (string, error) {
			cancel()
			<-ctx.Done()
			finished = true
			return "", ctx.Err()
		})
		assert.ErrorIs(t, err, context.Canceled)
		assert.True(t, finished)
		b.accept("job", 2)
	})
}

func TestJobOfAKilledServerIsServedAgain(t *testing.T) {
	each(t, everyLane, func(t *testing.T, b *box) {
		server := b.receiver()
		server.Tell("serve 1")
		b.send("hang")
		server.Expect("ran")
		server.Kill()
		b.accept("hang", 2)
	})
}

func TestServeRefusesBadArguments(t *testing.T) {
	b := parallelSite(t).box(kind{pipe, 1, ""})
	b.send("kept")
	requireCause(t, mailbox.Serve(b.ctx, b.Mailbox, 0, obey), fs.ErrInvalid, "worker")
	requireCause(t, mailbox.Serve(b.ctx, b.Mailbox, -1, obey), fs.ErrInvalid, "worker")
	requireCause(t, mailbox.Serve[string, string](b.ctx, b.Mailbox, 1, nil), fs.ErrInvalid, "handler")
	b.expectOnly("kept")
}
