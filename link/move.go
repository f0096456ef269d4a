package link

import (
	"context"
	"encoding/json"
	"os"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/sys"
)

const parcelKind = "link"

// linkNote goes to the child with a link's two pipes.
type linkNote struct {
	Name    string
	MaxSize int
	Inbox   inbox
}

// movableBytes keeps the note well within what an environment variable holds.
const movableBytes = 32 << 10

// pack holds both turns until the child has started, so that nothing is read or
// written that the child would not know of.
func (l *Link) pack(r, w *os.File) (p handoff.Parcel, err error) {
	if err := l.in.why(context.Background()); err != nil {
		return p, err
	}
	var held []*direction
	p.Done = func(started bool) {
		if started {
			_ = l.Close()
		}
		for _, d := range held {
			d.endTurn()
		}
	}
	defer func() {
		if err != nil {
			sys.Close(p.Files...)
			p.Done(false)
		}
	}()
	for _, d := range []*direction{l.in, l.out} {
		select {
		case d.turn <- struct{}{}:
			held = append(held, d)
		default:
			return p, errs.Invalid("the link is in use, or is given twice")
		}
	}
	if len(l.inbox.Read) > movableBytes {
		return p, errs.Invalid("the link holds part of a large message: receive it first")
	}
	files := []*os.File{r, w}
	if l.out.why(context.Background()) != nil {
		files = files[:1]
	}
	for _, f := range files {
		fd, err := sys.DupFile(f)
		if err != nil {
			return p, err
		}
		p.Files = append(p.Files, fd)
	}
	p.Kind = parcelKind
	p.Note, err = json.Marshal(linkNote{l.name, l.maxSize, l.inbox})
	return p, err
}

// Inherit returns the link that the parent passed to [Start] under key. It gives
// fs.ErrNotExist if there is none, or the key was inherited already.
func Inherit(key string) (*Link, error) {
	files, text, err := handoff.Take(key, parcelKind)
	if err != nil {
		return nil, errs.Op("inherit", key, err)
	}
	var note linkNote
	if json.Unmarshal(text, &note) != nil || len(files) < 1 || len(files) > 2 {
		sys.Close(files...)
		return nil, errs.Op("inherit", key, errs.Because(errs.Corrupt, "the description from the parent does not fit its files"))
	}
	sendClosed := len(files) == 1
	if sendClosed { // a stand-in, to be closed at once
		dup, err := files[0].Dup()
		if err != nil {
			sys.Close(files...)
			return nil, errs.Op("inherit", key, err)
		}
		files = append(files, dup)
	}
	l := onPipes(note.Name, files[0].File("link"), files[1].File("link"), note.MaxSize)
	if l.inbox = note.Inbox; sendClosed {
		_ = l.closeSend()
	}
	return l, nil
}
