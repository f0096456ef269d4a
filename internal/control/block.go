package control

import (
	"math/rand/v2"
	"sync/atomic"
	"unsafe"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Block is a mapped control file. On its own it is enough to look at an
// object; to take part needs a Handle.
type Block struct {
	Settings
	ID uint64 // random, so it tells this object from a later one of its name

	file   sys.FD
	mem    []byte
	header *header
}

// formatBlock fills an empty control file.
func formatBlock(fd sys.FD, s Settings) error {
	i := identity{version: Version, id: rand.Uint64(), settings: s}
	copy(i.magic[:], magic)
	i.sum = i.checksum()
	// With the first page of each table, a few users can go on when the disk is full.
	if err := fd.Allocate(0, (1+tableCount)*pageSize); err != nil {
		return err
	}
	return fd.WriteAt(i.bytes(), 0)
}

// mapBlock checks and maps a control file. It takes fd over, also on error.
func mapBlock(fd sys.FD, access sys.Access) (*Block, error) {
	b := &Block{file: fd}
	if err := b.load(access); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Block) load(access sys.Access) error {
	if err := b.checkSize(pageSize); err != nil {
		return err
	}
	i, err := readIdentity(b.file)
	if err != nil {
		return err
	}
	b.Settings, b.ID = i.settings, i.id
	// The whole of the largest file is mapped, so that growth moves nothing.
	if b.mem, err = b.file.Map(0, cellOffset(tableCount-1, maxCells-1)+cellSize, access); err != nil {
		return err
	}
	b.header = (*header)(unsafe.Pointer(&b.mem[0]))
	if mark := b.header.life.Load() & goneMask; mark != 0 && mark != goneMark {
		return errs.Because(errs.Corrupt, "control file has an unknown state")
	}
	size := 0
	for t := range tableCount {
		n := b.header.lengths[t].Load()
		if n > maxCells {
			return errs.Because(errs.Corrupt, "control file claims a table of %d entries", n)
		}
		if n > 0 {
			size = max(size, cellOffset(t, int(n-1))/pageSize*pageSize+pageSize)
		}
	}
	return b.checkSize(size)
}

func (b *Block) checkSize(size int) error {
	info, err := b.file.Stat()
	if err == nil && (!info.Plain || info.Size < int64(size)) {
		err = errs.Because(errs.Corrupt, "control file is cut short")
	}
	return err
}

// Close unmaps the block.
func (b *Block) Close() {
	if b.mem != nil {
		sys.Unmap(b.mem)
	}
	sys.Close(b.file)
}

// Gone reports whether the object was removed or has lost its last owner.
func (b *Block) Gone() bool { return b.Life()&goneMask != 0 }

// Life changes whenever the owners do, and when the object ends.
func (b *Block) Life() uint64 { return b.header.life.Load() }

// State is one word whose meaning depends on the kind.
func (b *Block) State() *atomic.Uint64 { return &b.header.state.Uint64 }

// Body returns the part of the block that is laid out by the kind. T must hold
// no pointers.
func Body[T any](b *Block) *T {
	return (*T)(unsafe.Pointer(&b.header.body[:unsafe.Sizeof(*new(T))][0]))
}
