package object

import (
	"errors"
	"io/fs"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// sweepShare keeps sweeping to about a twentieth of a process's time, however
// often it opens objects.
const sweepShare = 20

// A process sweeps when it comes to a directory. But if that is large and it has only just
// left, its last sweep stands.
const largeDirectory = 256

var lastLarge atomic.Pointer[lastSweep]

type lastSweep struct {
	dir  sys.Inode
	next time.Duration
}

func sweepIfDue(bell *peer.Bell) {
	start := sys.Now()
	if last := lastLarge.Load(); int64(start) < bell.NextSweep.Load() || last != nil && last.dir == bell.Root.Inode && start < last.next {
		return
	}
	entries, _ := bell.Root.FD.List() // nothing depends on a sweep's success
	_, _ = sweep(bell.Root, entries, false)
	next := start + sweepShare*(sys.Now()-start)
	if bell.NextSweep.Store(int64(next)); len(entries) >= largeDirectory {
		lastLarge.Store(&lastSweep{bell.Root.Inode, next})
	}
}

// Sweep removes what dead processes left in the directory, and returns the
// entries that it removed. It touches nothing that is alive or has no owner.
//
// Whatever a dead process left, it left its bell too, so unless told to be
// thorough Sweep looks no further when every bell has a reader. The bells go
// last, so a killed sweep is finished by the next.
func Sweep(root names.Root, thorough bool) (removed []string, err error) {
	entries, err := root.FD.List()
	if err != nil {
		return nil, err
	}
	return sweep(root, entries, thorough)
}

func sweep(root names.Root, entries []string, thorough bool) (removed []string, err error) {
	var silent []string
	for _, name := range entries {
		if peer.IsBell(name) && peer.Silent(root, name) {
			silent = append(silent, name)
		}
	}
	if len(silent) == 0 && !thorough {
		return nil, nil
	}
	// A process may have died since the listing, and made more before it did.
	if entries, err = root.FD.List(); err != nil {
		return nil, err
	}
	for _, name := range entries {
		if !peer.IsBell(name) && sweepEntry(root, name) {
			removed = append(removed, name)
		}
	}
	for _, name := range silent {
		if peer.Silent(root, name) && root.FD.Unlink(name) == nil {
			fault.Point("sweep.buried")
			removed = append(removed, name)
		}
	}
	return removed, nil
}

func sweepEntry(root names.Root, name string) (removed bool) {
	if author, ok := names.DraftAuthor(name); !ok {
		if kind, err := reclaim(root, name); kind != 0 || err != nil {
			return false
		}
		// An empty directory may be the user's, unless its name or its mark is ours.
		if strings.HasPrefix(name, names.LinkPrefix) || root.IsCleared(name) {
			_ = root.FD.Rmdir(name)
		}
	} else if dir, err := root.FD.OpenDir(name); err == nil {
		defer sys.Close(dir)
		if peer.Dead(root, author) {
			_ = root.Clear(name, dir)
		}
	}
	_, err := root.FD.StatAt(name)
	return errors.Is(err, fs.ErrNotExist)
}
