package block

import (
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Block is a mapped control file. On its own it is enough to look at an
// object; to take part needs an Attachment.
type Block struct {
	Settings
	ID uint64 // random, so it tells this object from a later one of its name

	File sys.FD

	mem    []byte
	header *header
}

// newSize is the size of a new control file: the header, and a page for each table.
const newSize = (1 + tableCount) * pageSize

// Format fills an empty control file.
func Format(fd sys.FD, s Settings) error {
	i := identity{version: formatOf(s), id: rand.Uint64(), settings: s}
	copy(i.magic[:], magic)
	i.sum = i.checksum()
	// With the first page of each table, a few users can go on when the disk is full.
	return fd.Initialize(i.bytes(), newSize)
}

// Map checks and maps a control file. It takes fd over, also on error.
func Map(fd sys.FD, access sys.Access) (*Block, error) {
	b := &Block{File: fd}
	if err := b.load(access); err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (b *Block) load(access sys.Access) error {
	if err := b.checkSize(newSize); err != nil {
		return err
	}
	i, err := readIdentity(b.File)
	if err != nil {
		return err
	}
	b.Settings, b.ID = i.settings, i.id
	// The whole of the largest file is mapped, so that growth moves nothing.
	if b.mem, err = b.File.Map(0, cellOffset(tableCount-1, maxCells-1)+cellSize, access); err != nil {
		return err
	}
	b.header = (*header)(unsafe.Pointer(&b.mem[0]))
	if !b.Has(Owned) {
		if err := b.File.Secure(b.mem[:newSize], 0, access); err != nil {
			return err
		}
	}
	if mark := b.Life() % OwnerChange; mark != 0 && mark != GoneMark {
		return errs.Because(errs.Corrupt, "control file has an unknown state")
	}
	return b.checkTables(access)
}

// checkTables makes sure that every cell can be touched. A power cut can leave the
// file shorter than its tables, and a copy of it can have holes.
func (b *Block) checkTables(access sys.Access) error {
	var pages []int
	for t := range tableCount {
		n := int(b.header.lengths[t].Load())
		if n > maxCells {
			return errs.Because(errs.Corrupt, "control file claims a table of %d entries", n)
		}
		for i := cellsPerPage; i < n; i += cellsPerPage {
			pages = append(pages, cellOffset(t, i))
		}
	}
	if len(pages) == 0 {
		return nil
	}
	end := slices.Max(pages) + pageSize
	if b.Has(Owned) {
		return b.checkSize(end)
	}
	info, err := b.File.Stat()
	if err != nil || info.Size >= int64(end) && info.Space >= int64(newSize+len(pages)*pageSize) {
		return err
	}
	if access == sys.Read && info.Size < int64(end) {
		return b.checkSize(end)
	}
	for _, at := range pages {
		if err := b.File.Secure(b.mem[at:at+pageSize], int64(at), access); err != nil {
			return err
		}
	}
	return nil
}

func (b *Block) checkSize(size int) error {
	info, err := b.File.Stat()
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
	sys.Close(b.File)
}

// Retire is for a block that a goroutine may touch even after Close. Blank memory
// takes the file's place at once, and is unmapped when the block is unreachable.
func (b *Block) Retire() {
	sys.Blank(b.mem)
	runtime.AddCleanup(b, sys.Unmap, b.mem)
	b.mem = nil
}

// Gone reports whether the object was removed or has lost its last owner.
func (b *Block) Gone() bool { return b.Life().Gone() }

// Life changes whenever the owners do, and when the object ends.
func (b *Block) Life() Life { return Life(b.header.life.Load()) }

// LifeWord holds the Life.
func (b *Block) LifeWord() *atomic.Uint64 { return &b.header.life }

// State is one word whose meaning depends on the kind.
func (b *Block) State() *atomic.Uint64 { return &b.header.state.Uint64 }

// Header returns the block's first page as a T, which holds no pointers and has
// blanks for the parts that are not its own.
func Header[T any](b *Block) *T {
	return (*T)(unsafe.Pointer(&b.mem[:pageSize:pageSize][:unsafe.Sizeof(*new(T))][0]))
}

// Body is Header for the second half of that page, which is laid out by the kind.
func Body[T any](b *Block) *T {
	return (*T)(unsafe.Pointer(&b.header.body[:unsafe.Sizeof(*new(T))][0]))
}
