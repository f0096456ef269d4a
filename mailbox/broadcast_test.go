package mailbox_test

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

// A broadcast is one test's topic.
type broadcast struct {
	*site
	*mailbox.Topic[string]
}

const topicName = "news"

func (s *site) broadcast(capacity int, opts ...mailbox.Option) broadcast {
	s.t.Helper()
	t, err := mailbox.CreateTopic[string](topicName, capacity, s.at(opts...)...)
	return broadcast{s, keep(s, t, err)}
}

// eachTopic runs a test on each way to make a topic.
func eachTopic(t *testing.T, capacity int, test func(*testing.T, broadcast), opts ...mailbox.Option) {
	t.Parallel()
	for name, way := range map[string][]mailbox.Option{
		"owned": nil, "persistent": {mailbox.Persistent()}, "by reference": {mailbox.ByReference()},
	} {
		t.Run(name, func(t *testing.T) { test(t, parallelSite(t).broadcast(capacity, slices.Concat(way, opts)...)) })
	}
}

func (b broadcast) subscribe(opts ...mailbox.Option) *mailbox.Subscription[string] {
	b.t.Helper()
	s, err := b.Subscribe(opts...)
	return keep(b.site, s, err)
}

// publish sends every other message in place.
func (b broadcast) publish(labels ...string) {
	b.t.Helper()
	require.NoError(b.t, publishAll(b.ctx, b.Topic, labels))
}

func publishAll(ctx context.Context, t *mailbox.Topic[string], labels []string) (err error) {
	for i := 0; i < len(labels) && err == nil; i++ {
		if text := message(labels[i]); i%2 == 0 {
			err = t.PublishInPlace(ctx, len(text), writing(text))
		} else {
			err = t.Publish(ctx, text)
		}
	}
	return err
}

func writing(text string) func([]byte) error {
	return func(p []byte) error {
		copy(p, text)
		return nil
	}
}

// expectOnly requires that these messages, and no more, are ready.
func (b broadcast) expectOnly(s *mailbox.Subscription[string], labels ...string) {
	b.t.Helper()
	for _, label := range labels {
		text, err := s.TryReceive()
		require.NoError(b.t, err, label)
		require.Equal(b.t, label, labelOf(text))
	}
	require.ErrorIs(b.t, errorOf(s.TryReceive()), mailbox.ErrEmpty)
}

func (b broadcast) subscribers() int {
	b.t.Helper()
	n, err := b.Subscribers()
	require.NoError(b.t, err)
	return n
}

func (b broadcast) untilWaits(pid int) {
	b.t.Helper()
	b.until("it waits on the topic", func() bool { return waiters(mailbox.BlockOfTopic(b.Topic), pid) > 0 })
}

// blocked begins a Publish, and returns once it waits.
func (b broadcast) blocked(label string) *task {
	b.t.Helper()
	k := b.begin(func() error { return b.Publish(b.ctx, message(label)) })
	b.untilWaits(self)
	return k
}

// spaceOf returns the disk space of one file of a named object.
func (s *site) spaceOf(name, file string) int64 {
	s.t.Helper()
	info, err := os.Stat(filepath.Join(s.dir, name, file))
	require.NoError(s.t, err)
	space := info.Sys().(*syscall.Stat_t).Blocks * 512
	if sys.Portable && file == names.BuffersFile {
		space -= 1 << 20 // the table before the buffers, which elsewhere is a hole
	}
	return space
}

// member starts an agent for topics and for messages in place.
func (s *site) member() agent { return agent{s.start(memberRole, nil)} }

var memberRole = proctest.NewRole("member", func([]string) {
	var m memberState
	for line := proctest.Hear(); line != "exit"; line = proctest.Hear() {
		words := strings.Fields(line)
		if answer, err := m.run(context.Background(), words[0], words[1:]); err != nil {
			proctest.Say(failure(err))
		} else {
			proctest.Say(cmp.Or(answer, ok))
		}
	}
})

type memberState struct {
	t *mailbox.Topic[string]
	s *mailbox.Subscription[string]
	m *mailbox.Mailbox[string]
}

func (m *memberState) run(ctx context.Context, verb string, args []string) (answer string, err error) {
	// These two stay inside their calls until the next line comes.
	fill := func(p []byte) error {
		copy(p, message(args[0]))
		proctest.Say("filling")
		proctest.Hear()
		return nil
	}
	use := func(p []byte) error {
		proctest.Say("using", labelOf(string(p)))
		proctest.Hear()
		answer = labelOf(string(p))
		return nil
	}
	switch verb {
	case "create":
		m.t, err = mailbox.CreateTopic[string](topicName, number(args[0]))
	case "open":
		m.t, err = mailbox.OpenTopic[string](ctx, topicName)
	case "inherit":
		if m.t, err = mailbox.InheritTopic[string]("box"); err == nil {
			m.s, err = m.t.Subscribe()
		}
	case "subscribe":
		m.s, err = mailbox.Subscribe[string](ctx, topicName)
	case "subscribe-lossy":
		m.s, err = mailbox.Subscribe[string](ctx, topicName, mailbox.Lossy())
	case "churn": // which never ends
		for proctest.Say(ok); ; {
			s := proctest.Must(mailbox.Subscribe[string](ctx, topicName, mailbox.Lossy(), mailbox.Replay(2)))
			_, _ = s.TryReceive()
			proctest.Check(s.Close())
		}
	case "publish":
		err = publishAll(ctx, m.t, args)
	case "stream":
		err = publishAll(ctx, m.t, series(args[0], number(args[1])))
	case "flood":
		for text := message(args[0]); err == nil; {
			err = m.t.Publish(ctx, text)
		}
	case "receive":
		text, err := m.s.Receive(ctx)
		return fmt.Sprint(labelOf(text), " missed ", m.s.Missed()), err
	case "drain":
		answer = "got"
		for text, err := range m.s.All(ctx) {
			if answer += " " + labelOf(text); err != nil {
				return "", err
			}
		}
	case "fill":
		err = m.t.PublishInPlace(ctx, len(message(args[0])), fill)
	case "use":
		err = m.s.ReceiveInPlace(ctx, use)
	case "open-box":
		m.m, err = mailbox.Open[string](ctx, args[0])
	case "fill-box":
		err = m.m.SendInPlace(ctx, len(message(args[0])), fill)
	case "use-box":
		err = m.m.ReceiveInPlace(ctx, use)
	default:
		panic("unknown command " + verb)
	}
	return answer, err
}
