package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

type producer struct {
	full, empty *mailbox.Mailbox[message]
	buffer      []byte
}

// produce sends every regular file under dir.
func produce(full *mailbox.Mailbox[message], dir string, chunk int) error {
	defer full.Close()
	empty, err := mailbox.Inherit[message]("empty")
	if err != nil {
		return err
	}
	defer empty.Close()
	go func() {
		<-link.ParentDone()
		_ = empty.Seal() // no more will come, so a wait for one ends with io.EOF
	}()

	err = producer{full, empty, make([]byte, chunk)}.walk(dir)
	if errors.Is(err, io.EOF) || errors.Is(err, mailbox.ErrGone) {
		return errors.New("the consumer has gone")
	}
	return err
}

// send trades an empty message for a full one.
func (p producer) send(m message) error {
	ctx := context.Background()
	if _, err := p.empty.Receive(ctx); err != nil {
		return err
	}
	return p.full.Send(ctx, m)
}

// walk keeps paths as they were typed, as find does; filepath.WalkDir would
// turn ./a into a.
func (p producer) walk(path string) error {
	info, err := os.Lstat(path)
	switch {
	case err != nil:
		return p.sendFailure(path, err)
	case info.Mode().IsRegular():
		return p.sendFile(path)
	case !info.IsDir():
		return nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return p.sendFailure(path, err)
	}
	for _, entry := range entries {
		if err := p.walk(strings.TrimSuffix(path, "/") + "/" + entry.Name()); err != nil {
			return err
		}
	}
	return nil
}

func (p producer) sendFile(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return p.sendFailure(path, err)
	}
	defer file.Close()
	for {
		n, err := file.Read(p.buffer)
		if err == io.EOF {
			return p.send(message{Path: path})
		} else if err != nil {
			return p.sendFailure(path, err)
		}
		if err := p.send(message{Chunk: p.buffer[:n]}); err != nil {
			return err
		}
	}
}

func (p producer) sendFailure(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // without the path, which the consumer quotes
	}
	return p.send(message{Path: path, Err: err.Error()})
}
