package mailbox_test

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// Power cuts and failing disks are in internal/proof/cuts.

func TestDurableIsASettingOfItsOwn(t *testing.T) {
	dir := mailbox.Dir(t.TempDir())
	require.NoError(t, proctest.Must(mailbox.Create[string]("durable", 1, dir, mailbox.Durable())).Close())
	require.NoError(t, proctest.Must(mailbox.Create[string]("persistent", 1, dir, mailbox.Persistent())).Close())
	require.NoError(t, proctest.Must(mailbox.Create[string]("durable", 1, dir, mailbox.Durable(), mailbox.Persistent())).Close())

	requireCause(t, errorOf(mailbox.Create[string]("durable", 1, dir, mailbox.Persistent())), mailbox.ErrMismatch, "Durable true")
	requireCause(t, errorOf(mailbox.Create[string]("persistent", 1, dir, mailbox.Durable())), mailbox.ErrMismatch, "Durable false")
	requireCause(t, errorOf(mailbox.Create[string]("hand", mailbox.Rendezvous, dir, mailbox.Durable())), fs.ErrInvalid, "rendezvous")
	require.ErrorIs(t, errorOf(mailbox.Create[string]("", 1, dir, mailbox.Durable())), fs.ErrInvalid)
	require.ErrorIs(t, errorOf(mailbox.CreateTopic[string]("topic", 1, dir, mailbox.Durable())), fs.ErrInvalid)
}

var longText = strings.Repeat("long", 10_000)

// format2Role leaves one object with each feature that a mailbox or a topic can have.
var format2Role = proctest.NewRole("format 2", func(args []string) {
	ctx, dir := context.Background(), mailbox.Dir(args[0])
	durable := proctest.Must(mailbox.Create[string]("durable", 8, dir, mailbox.Durable()))
	proctest.Must(durable.SendBatch(ctx, []string{"received", "lent", "", longText}))
	proctest.Must(durable.Receive(ctx))
	proctest.Must(durable.Accept(ctx))
	proctest.Check(durable.Send(ctx, "last"))

	sealed := proctest.Must(mailbox.Create[string]("sealed", 8, dir, mailbox.Durable()))
	proctest.Check(errors.Join(sealed.Send(ctx, "only"), sealed.Seal(), sealed.Close()))

	fill := func(p []byte) error { copy(p, longText); return nil }
	referenced := proctest.Must(mailbox.Create[[]byte]("referenced", 8, dir, mailbox.Persistent(), mailbox.ByReference()))
	proctest.Check(referenced.SendInPlace(ctx, len(longText), fill))

	topic := proctest.Must(mailbox.CreateTopic[string]("topic", 2, dir, mailbox.Persistent()))
	proctest.Check(errors.Join(topic.Publish(ctx, "old"), topic.Publish(ctx, "kept"), topic.Publish(ctx, "latest")))
	proctest.Say("ready")
	proctest.Hear()
})

func requireFormat2Objects(t *testing.T, path string) {
	ctx, dir := proctest.Context(t), mailbox.Dir(path)
	durable := proctest.Must(mailbox.Create[string]("durable", 8, dir, mailbox.Durable()))
	defer durable.Close()
	lent := proctest.Must(durable.TryAccept())
	assert.Equal(t, "lent", lent.Value)
	assert.Equal(t, 2, lent.Attempt)
	require.NoError(t, errors.Join(lent.Ack(), durable.Send(ctx, "later")))
	for _, want := range []string{"", longText, "last", "later"} {
		assert.Equal(t, want, proctest.Must(durable.TryReceive()))
	}
	require.ErrorIs(t, errorOf(durable.TryReceive()), mailbox.ErrEmpty)

	sealed := proctest.Must(mailbox.TryOpen[string]("sealed", dir))
	defer sealed.Close()
	assert.Equal(t, "only", proctest.Must(sealed.TryReceive()))
	require.ErrorIs(t, errorOf(sealed.TryReceive()), io.EOF)

	referenced := proctest.Must(mailbox.TryOpen[[]byte]("referenced", dir))
	defer referenced.Close()
	assert.Equal(t, longText, string(proctest.Must(referenced.TryReceive())))

	replay := proctest.Must(mailbox.Subscribe[string](ctx, "topic", dir, mailbox.Replay(5)))
	defer replay.Close()
	for _, want := range []string{"kept", "latest"} {
		assert.Equal(t, want, proctest.Must(replay.TryReceive()))
	}
}

func TestDurableMailboxOutlivesAKilledProcess(t *testing.T) {
	dir := t.TempDir()
	format2Role.Start(t, nil, dir).Expect("ready").Kill()
	requireFormat2Objects(t, dir)
}

func TestFormat2IsReadWhole(t *testing.T) {
	requireFormat2Objects(t, proctest.Fixture(t, "testdata/format2.zip", func(dir string) {
		format2Role.Start(t, nil, dir).Expect("ready").Kill()
	}))
}
