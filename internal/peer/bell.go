// Package peer gives a process an identity, a way to be woken, and news of
// other processes' deaths. One FIFO, the bell, serves for all three.
//
// Invariants:
//   - A process is the only reader of its bell, and holds it open for as long
//     as it uses the directory. So a write end that has lost its reader, or
//     cannot be opened for want of one, is proof of death. A stopped process is
//     never taken for dead, and PIDs play no part.
//   - A bell is opened before it gets its name. A process killed in between
//     leaves a FIFO with no reader, which is reclaimed like any dead one.
//   - A ring is only a hint. A sleeper says which words it depends on, and a
//     patrol wakes it if one has changed. So a waker that dies before it rings,
//     or a bell that is full, delays a sleeper by at most one patrol.
package peer

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/sys"
)

// IDBits is the size of a peer's id, which is random and never zero.
const IDBits = 40

// Process tells this process from others in what tools show. A process has a
// bell for each directory, and one more if it inherited handles there.
var Process = rand.Uint64()

// A Bell is one identity of this process in one directory.
type Bell struct {
	ID   uint64
	Root names.Root
	// NextSweep is when this process should next look for what the dead left.
	NextSweep atomic.Int64

	fd        sys.FD
	pipe      *sys.PipeReader // of fd
	inherited bool
	users     int // guarded by bells

	sleepers
	contactList
}

// A bell of this process's own making has no id in its key.
type bellKey struct {
	dir sys.Inode
	id  uint64
}

var bells = struct {
	sync.Mutex
	open map[bellKey]*Bell
}{open: map[bellKey]*Bell{}}

func fileName(id uint64) string { return fmt.Sprintf(".peer-%010x", id) }

const unnamedSuffix = ".new"

// IsBell reports whether an entry of the directory is a bell.
func IsBell(name string) bool {
	if !strings.HasPrefix(name, ".peer-") { // which is far quicker than the scan
		return false
	}
	var id uint64
	_, err := fmt.Sscanf(name, ".peer-%x", &id)
	return err == nil && (name == fileName(id) || name == fileName(id)+unnamedSuffix)
}

// Join returns this process's bell in a directory. Each Join needs a Leave.
func Join(dir string, perm fs.FileMode) (*Bell, error) {
	root, err := names.OpenRoot(dir, perm)
	if err != nil {
		return nil, err
	}
	bells.Lock()
	defer bells.Unlock()
	key := bellKey{dir: root.Inode}
	if b := bells.open[key]; b != nil {
		// Others take a process whose bell was deleted for dead.
		if _, err := root.FD.StatAt(fileName(b.ID)); err == nil {
			root.Close()
			b.users++
			return b, nil
		}
	}
	id, fd, err := NewIdentity(root)
	if err != nil {
		root.Close()
		return nil, err
	}
	return newBell(key, root, id, fd), nil
}

// NewIdentity makes a bell, which lives while the descriptor or a copy is open.
func NewIdentity(root names.Root) (id uint64, fd sys.FD, err error) {
	// A sweep may remove the FIFO before it is open. A deleted directory gives
	// the same error, and for ever.
	for range 100 {
		id = 1 + rand.Uint64N(1<<IDBits-1)
		unnamed := fileName(id) + unnamedSuffix
		if fd, err = root.FD.CreateFIFO(root.Path, unnamed, names.Private); err == nil {
			fault.Point("peer.made")
			if err = root.FD.Rename(unnamed, fileName(id)); err == nil {
				fault.Point("peer.named")
				return id, fd, nil
			}
			sys.Close(fd)
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return 0, sys.None, err
}

// OpenIdentity opens a live bell again. Its peer counts as alive while the
// descriptor is open, in whichever process.
func OpenIdentity(root names.Root, id uint64) (sys.FD, error) {
	return root.FD.Open(fileName(id), sys.ReadWrite)
}

// Adopt takes over an identity that a parent made, with its descriptors.
func Adopt(root names.Root, id uint64, fd sys.FD) *Bell {
	bells.Lock()
	defer bells.Unlock()
	key := bellKey{root.Inode, id}
	if b := bells.open[key]; b != nil {
		sys.Close(root.FD, fd)
		b.users++
		return b
	}
	return newBell(key, root, id, fd)
}

func newBell(key bellKey, root names.Root, id uint64, fd sys.FD) *Bell {
	b := &Bell{ID: id, Root: root, fd: fd, pipe: sys.NewPipeReader(fd, fileName(id)), inherited: key.id != 0, users: 1}
	bells.open[key] = b
	return b
}

// Retain is another Join of a bell that the caller has joined.
func (b *Bell) Retain() *Bell {
	bells.Lock()
	defer bells.Unlock()
	b.users++
	return b
}

// Leave undoes one Join. The last one ends the identity.
func (b *Bell) Leave() {
	bells.Lock()
	b.users--
	last := b.users == 0
	if last {
		for _, key := range []bellKey{{dir: b.Root.Inode}, {b.Root.Inode, b.ID}} {
			if bells.open[key] == b {
				delete(bells.open, key)
			}
		}
	}
	bells.Unlock()
	if last {
		b.closeContacts()
		b.pipe.Close()
		fault.Point("peer.left")
		// An inherited identity may live on in handles that were not yet asked for.
		if !b.inherited || Dead(b.Root, b.ID) {
			Bury(b.Root, b.ID)
		}
		b.Root.Close()
	}
}

// Share lets other users ring the bell fd and see whether it lives. They still
// cannot read it, so they can neither steal a ring nor hide a death.
func Share(fd sys.FD) error { return fd.Chmod(0o622) }

// Share is the function Share for this bell.
func (b *Bell) Share() error { return Share(b.fd) }

// Dead reports whether the peer has ended. When in doubt it says no.
func Dead(root names.Root, id uint64) bool { return Silent(root, fileName(id)) }

// Silent is Dead for the bell with the given file name.
func Silent(root names.Root, name string) bool {
	fd, err := root.FD.Open(name, sys.Write)
	sys.Close(fd)
	return provesDeath(err)
}

func provesDeath(err error) bool { return sys.NoReader(err) || errors.Is(err, fs.ErrNotExist) }

// Bury removes the bell of an identity that nobody will use again.
func Bury(root names.Root, id uint64) {
	_ = root.FD.Unlink(fileName(id))
	fault.Point("peer.buried")
}
