package block

import (
	"sync/atomic"

	"github.com/pipepost/pipepost/internal/sys"
)

// The sectors of a control file reach the disk in any order. After a power cut, a
// mark can therefore be newer than the table of slots, and name a handle that has
// yet to be made. That handle would find itself holding what it never took.
//
// No running process makes such a mark, so each is changed by one compare-and-swap
// with no lock. A death on the way leaves the rest to the next opener, since this
// one has not attached.

// neverAttached is a Ref that is always stale, since generations begin at 1.
const neverAttached Ref = 1

// OutdateMarks makes stale for good each mark that is newer than its slot, and
// clears the cells that lie beyond their table's length.
func (b *Block) OutdateMarks() error {
	b.outdate(&b.header.guards[0].Uint64)
	b.outdate(&b.header.guards[1].Uint64)
	if b.Kind == RWMutex {
		b.outdate(b.State())
	}
	info, err := b.File.Stat()
	for t := WaiterTable; t < tableCount && err == nil; t++ {
		cells := TableOf[atomic.Uint64](b, t)
		for i := range cells.Len() {
			b.outdate(cells.At(i))
		}
		err = clearBeyond(cells, info.Size)
	}
	return err
}

func (b *Block) outdate(mark *atomic.Uint64) {
	word := mark.Load()
	if r := RefIn(word); r.tag() > b.slot(r).word.Load()&^lowBits {
		mark.CompareAndSwap(word, word&^lowBits|uint64(neverAttached))
	}
}

// clearBeyond reads the file and not the mapping, where a hole could fault.
func clearBeyond(cells Table[atomic.Uint64], fileSize int64) error {
	var page, blank [pageSize]byte
	for first := cells.Len() / cellsPerPage * cellsPerPage; first < maxCells; first += cellsPerPage {
		at := cellOffset(cells.index, first)
		if int64(at+pageSize) > fileSize {
			break
		}
		if err := cells.block.File.ReadAt(page[:], int64(at)); err != nil {
			return err
		}
		if page == blank {
			break
		}
		if err := cells.block.File.Secure(cells.block.mem[at:at+pageSize], int64(at), sys.ReadWrite); err != nil {
			return err
		}
		for i := first; i < first+cellsPerPage; i++ {
			if word := cells.At(i).Load(); word != 0 && i >= cells.Len() {
				cells.At(i).CompareAndSwap(word, 0)
			}
		}
	}
	return nil
}
