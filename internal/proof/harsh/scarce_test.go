//go:build linux

package harsh_test

import (
	"context"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

// closed closes the handle that a constructor made, if it did.
func closed[H io.Closer](h H, err error) error {
	if err != nil {
		return err
	}
	return h.Close()
}

// makers make something in dir, where an agent has made its offer. They leave
// nothing behind but a lock that was made, which lasts until it is removed.
var makers = map[string]func(ctx context.Context, dir string) error{
	"mailbox": func(_ context.Context, dir string) error {
		return closed(mailbox.Create[int]("new", 1, mailbox.Dir(dir)))
	},
	"shared mailbox": func(_ context.Context, dir string) error {
		return closed(mailbox.Create[int]("new", 1, mailbox.Dir(dir), mailbox.SharedMemory()))
	},
	"mutex": func(_ context.Context, dir string) error {
		return closed(sync.OpenMutex("new", sync.Dir(dir)))
	},
	"monitor": func(_ context.Context, dir string) error {
		return closed(sync.OpenMonitor("new", make([]byte, 10_000), sync.Dir(dir)))
	},
	"listener": func(_ context.Context, dir string) error { return closed(link.Listen("new", link.Dir(dir))) },
	"direct link": func(ctx context.Context, dir string) error {
		p, err := mailbox.Register[string]("new", 1, mailbox.Dir(dir))
		if err != nil {
			return err
		}
		defer p.Close()
		_, err = mailbox.CallProcess[string](ctx, p, "node", "hello")
		return err
	},
}

// starve runs each maker with none of some resource left, then with one unit, and
// so on until it succeeds. Each failure must name the cause and leave nothing.
func starve(t *testing.T, dir string, cause error, leave func(t *testing.T, units int) (restore func())) {
	offer(startAgent(t, "agent", dir, as(nil)), "", "600")
	before, most := entries(t, dir), 50
	if sys.Portable {
		most = 100 // its files have no holes
	}
	for name, maker := range makers {
		t.Run(name, func(t *testing.T) {
			proctest.NoLeaks(t)
			for units, ctx := 0, proctest.Context(t); ; units++ {
				require.Less(t, units, most, "it never succeeds")
				restore := leave(t, units)
				err := maker(ctx, dir)
				restore()
				if err == nil && (name == "mutex" || name == "monitor") {
					require.NoError(t, sync.Remove("new", sync.Dir(dir)))
				}
				// The agent removes a link once it has seen its end.
				proctest.Until(t, "nothing is left", func() bool { return len(entries(t, dir)) == len(before) })
				require.Equal(t, before, entries(t, dir))
				if err == nil {
					require.Positive(t, units, "it never failed")
					return
				}
				require.ErrorIs(t, err, cause, "with %d to spare", units)
			}
		})
	}
}
