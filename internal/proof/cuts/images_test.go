//go:build linux

package cuts

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

var fileSystems = []string{"ext4", "xfs", "btrfs"}

// onEach runs a test on a new disk of each kind.
func onEach(t *testing.T, kinds []string, test func(*testing.T, *proctest.Disk)) {
	if !proctest.WithOwnMounts(t) {
		return
	}
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) { test(t, proctest.NewDisk(t, kind)) })
	}
}

// with calls use with the results of a constructor, and then closes the handle.
func with[H interface{ Close() error }](h H, err error) func(*testing.T, func(H)) {
	return func(t *testing.T, use func(H)) {
		t.Helper()
		require.NoError(t, err)
		defer func() { require.NoError(t, h.Close()) }()
		use(h)
	}
}

// idsEach keeps the ids of one sender apart from those of the next.
const idsEach = 1 << 20

func openDurable(dir string) (*mailbox.Mailbox[[]byte], error) {
	return mailbox.Create[[]byte]("durable", 100, mailbox.Dir(dir), mailbox.Durable())
}

// senderRole sends from the given id on, and says each id once that is confirmed.
var senderRole = proctest.NewRole("sender", func(args []string) {
	m := proctest.Must(openDurable(args[0]))
	for id := proctest.Must(strconv.Atoi(args[1])); ; {
		var batch [][]byte
		for i := range 1 + id%3 {
			batch = append(batch, message(id+i))
		}
		for range proctest.Must(m.SendBatch(context.Background(), batch)) {
			proctest.Say(id)
			id++
		}
	}
})

// takerRole says each id before it settles the loan.
var takerRole = proctest.NewRole("taker", func(args []string) {
	for m := proctest.Must(openDurable(args[0])); ; {
		d := proctest.Must(m.Accept(context.Background()))
		proctest.Say(proctest.Must(idOf(d.Value)))
		proctest.Check(d.Ack())
	}
})

// cutSenders cuts the power under three senders and a taker, again and again.
func cutSenders(t *testing.T, d *proctest.Disk, cuts int) {
	r, dir := rand.New(rand.NewPCG(1, 2)), filepath.Join(d.Dir, "made", "just now")
	confirmed, arrived := map[int]bool{}, map[int]bool{}
	for cut := range cuts {
		children := []*proctest.Child{takerRole.Start(t, nil, dir)}
		for i := range 3 {
			children = append(children, senderRole.Start(t, nil, dir, fmt.Sprint((3*cut+i)*idsEach)))
		}
		for range r.IntN(60) + 1 {
			confirmed[proctest.Must(strconv.Atoi(children[1].Line()))] = true
		}
		for _, c := range children {
			c.Kill()
		}
		for i, c := range children {
			for line := range c.Lines {
				[]map[int]bool{arrived, confirmed}[min(i, 1)][proctest.Must(strconv.Atoi(line))] = true
			}
		}
		if d.Cut(); cut%2 == 0 && cut < cuts-1 {
			continue // so the next children all meet the recovery at once
		}
		with(mailbox.TryOpen[[]byte]("durable", mailbox.Dir(dir)))(t, func(m *mailbox.Mailbox[[]byte]) {
			ids, losses := drain(t, m)
			require.Zero(t, losses)
			next := map[int]int{}
			for _, id := range ids {
				require.GreaterOrEqual(t, id, next[id/idsEach], "out of order")
				arrived[id], next[id/idsEach] = true, id+1
			}
		})
		for id := range confirmed {
			require.True(t, arrived[id], "cut %d lost message %d", cut, id)
		}
	}
	t.Logf("%d cuts, among %d confirmed messages", cuts, len(confirmed))
}

func TestDurableMailboxOutlastsRealCuts(t *testing.T) {
	onEach(t, fileSystems, func(t *testing.T, d *proctest.Disk) { cutSenders(t, d, 3) })
}

func TestSoakDurableMailboxOutlastsRealCuts(t *testing.T) {
	soak(t)
	onEach(t, fileSystems, func(t *testing.T, d *proctest.Disk) { cutSenders(t, d, 100) })
}

func syncFile(t *testing.T, path string) {
	with(os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600))(t, func(f *os.File) { require.NoError(t, f.Sync()) })
}

func lockOnce(ctx context.Context, dir string) error {
	m, err := sync.OpenMutex("lock", sync.Dir(dir))
	if err != nil {
		return err
	}
	return errors.Join(m.Lock(ctx), m.Close())
}

func openPersistent(dir string) (*mailbox.Mailbox[[]byte], error) {
	return mailbox.Create[[]byte]("persistent", mailbox.Unbounded, mailbox.Dir(dir), mailbox.Persistent())
}

func sendRange(t *testing.T, m *mailbox.Mailbox[[]byte], from, to int) (ids []int) {
	for id := from; id < to; id++ {
		require.NoError(t, m.Send(t.Context(), message(id)))
		ids = append(ids, id)
	}
	return ids
}

var ownerRole = proctest.NewRole("owner", func(args []string) {
	proctest.Must(mailbox.Create[[]byte]("owned", 1, mailbox.Dir(args[0])))
	proctest.Must(mailbox.Create[[]byte]("owned, shared", 1, mailbox.Dir(args[0]), mailbox.SharedMemory()))
	proctest.Must(mailbox.Register[[]byte]("process", 1, mailbox.Dir(args[0])))
	proctest.Say("ready")
	proctest.Hear()
})

func TestObjectsOutlastARealCutWithFewOfTheirPages(t *testing.T) {
	onEach(t, fileSystems, func(t *testing.T, d *proctest.Disk) {
		use := func() {
			require.NoError(t, lockOnce(proctest.Context(t), d.Dir))
			with(sync.OpenMonitor("monitor", 7, sync.Dir(d.Dir)))(t, func(*sync.Monitor[int]) {})
			with(openPersistent(d.Dir))(t, func(*mailbox.Mailbox[[]byte]) {})
			ownerRole.Start(t, nil, d.Dir).Expect("ready").Kill()
		}
		use()
		syncFile(t, filepath.Join(d.Dir, "other")) // which takes their names to the disk, but not their contents
		d.Cut()
		use()

		var flushed []int
		with(openPersistent(d.Dir))(t, func(m *mailbox.Mailbox[[]byte]) {
			flushed = sendRange(t, m, 0, 200)
			d.Flush()
			sendRange(t, m, 200, 400)
		})
		syncFile(t, filepath.Join(d.Dir, "persistent", "control"))
		d.Cut()
		with(openPersistent(d.Dir))(t, func(m *mailbox.Mailbox[[]byte]) {
			later := sendRange(t, m, 400, 410)
			ids, losses := drain(t, m)
			require.Subset(t, ids, append(flushed, later...))
			require.IsIncreasing(t, ids)
			require.Equal(t, len(ids) < 410, losses > 0, "%d arrived, and %d losses were reported", len(ids), losses)
		})
	})
}
