package bridge_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/bridge"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/mailbox/rpc"
)

func TestAMethodsCallCrossesTheBridge(t *testing.T) {
	t.Parallel()
	type user struct {
		Name     string
		Deadline time.Time
	}
	find, list := rpc.Method[int, user]("find"), rpc.Stream[int, user]("list")
	var s rpc.Service
	find.Handle(&s, func(ctx context.Context, id int) (user, error) {
		if id != 7 {
			return user{}, fmt.Errorf("user %d: %w", id, fs.ErrNotExist)
		}
		deadline, _ := ctx.Deadline()
		return user{"Ada", deadline}, nil
	})
	list.Handle(&s, func(_ context.Context, _ int, send func(user) error) error { return send(user{}) })

	n := newNetwork(t)
	near, far := n.machine(), n.machine()
	serving, stop := context.WithCancel(n.ctx)
	served := make(chan error)
	go func() { served <- s.Serve(serving, "svc", rpc.Dir(far.Dir)) }()
	defer func() {
		stop()
		assert.NoError(t, <-served)
	}()
	far.start(bridge.Expose, "svc")
	near.start(bridge.Proxy, "svc")
	far.logged("exposing", 1)
	client := rpc.NewClient("svc", rpc.Dir(near.Dir))
	defer client.Close()

	ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
	defer cancel()
	found, err := find.Call(ctx, client, 7)
	require.NoError(t, err)
	assert.Equal(t, "Ada", found.Name)
	assert.WithinDuration(t, time.Now().Add(time.Hour), found.Deadline, time.Minute)

	_, err = find.Call(n.ctx, client, 8)
	assert.ErrorIs(t, err, fs.ErrNotExist)
	var remote *mailbox.RemoteError
	require.ErrorAs(t, err, &remote)
	assert.Equal(t, "user 8: file does not exist", remote.Message)

	_, err = rpc.Method[int, user]("lose").Call(n.ctx, client, 7)
	assert.ErrorIs(t, err, rpc.ErrNoMethod)

	var outcomes []error
	for _, err := range list.Call(n.ctx, client, 0) {
		outcomes = append(outcomes, err)
	}
	require.Len(t, outcomes, 1)
	assert.ErrorIs(t, outcomes[0], errors.ErrUnsupported)
	assert.ErrorContains(t, outcomes[0], "a stream cannot cross the bridge")
}
