package mailbox_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// The fixture was left by a subscriber, a reader and a filler that were killed.
func TestStoredTopicAndBuffersAreReadWhole(t *testing.T) {
	dir := proctest.Fixture(t, "testdata/format2-topic.zip", func(dir string) {
		s := &site{t, proctest.Context(t), dir}
		b := s.broadcast(3, mailbox.Persistent(), mailbox.ByReference())
		require.NoError(t, b.Close())
		require.NoError(t, create[string](s, "frames", 4, mailbox.Persistent(), mailbox.ByReference()).Close())
		a := s.member().do("open").do("publish dropped old+9000 long+40000").do("subscribe").do("publish new").do("open-box frames")
		for _, label := range []string{"lent+5000", "queued+70000"} {
			a.Tell("fill-box", label).Expect("filling").Tell().Expect(ok)
		}
		a.Tell("use-box").Expect("using lent+5000")
		s.agent().do("open frames").do("send copied").exit()
		filler := s.member().do("open-box frames").Tell("fill-box never+5000").Expect("filling")
		a.KillQuietly()
		filler.KillQuietly()
	})
	s := &site{t, proctest.Context(t), dir}
	b := s.broadcast(3, mailbox.Persistent(), mailbox.ByReference())
	sub := b.subscribe(mailbox.Replay(3))
	b.expectOnly(sub, "old+9000", "long+40000", "new")
	b.publish("a", "b", "c")
	b.expectOnly(sub, "a", "b", "c")

	frames := s.openBox("frames")
	require.NoError(t, frames.SendInPlace(s.ctx, len(message("more+5000")), writing(message("more+5000"))))
	require.NoError(t, frames.accept("lent+5000", 2).Ack())
	frames.expectOnly("queued+70000", "copied", "more+5000")
}
