package mailbox_test

import (
	"archive/zip"
	"bytes"
	"context"
	"encoding/binary"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/mailbox"
)

// A released format never changes, so its fixture is not to be written again.
var writeFixture = flag.Bool("write-fixture", false, "write "+fixturePath+" anew")

const fixturePath = "testdata/format1.zip"

type order struct {
	Item  string
	Count int
	Tags  []string
}

var (
	fixtureOptions = []mailbox.Option{mailbox.Persistent(), mailbox.MaxSize(50000), mailbox.MaxBytes(1 << 20)}
	fixtureOrder   = order{"tea", 300, []string{"green", "loose"}}
	fixtureBytes   = []byte{0, 1, 2, 0xff}
)

var fixtureRole = proctest.NewRole("fixture", func([]string) {
	ctx := context.Background()
	m := proctest.Must(mailbox.Create[string](imageName, 8, fixtureOptions...))
	proctest.Check(sendAll(ctx, m, []string{"received", "lent", "requeued", "", "long+40000"}))
	proctest.Check(proctest.Must(mailbox.TryOpen[order](imageName)).Send(ctx, fixtureOrder))
	proctest.Check(proctest.Must(mailbox.TryOpen[[]byte](imageName)).Send(ctx, fixtureBytes))
	proctest.Must(m.Receive(ctx))
	proctest.Must(m.Accept(ctx))
	for range 2 {
		proctest.Check(proctest.Must(m.Accept(ctx)).Requeue())
	}
	proctest.Say("ready")
	proctest.Hear()
})

func saveFixture(t *testing.T, im image) {
	var archive bytes.Buffer
	w := zip.NewWriter(&archive)
	for _, file := range imageFiles {
		part, err := w.Create(file)
		require.NoError(t, err)
		require.NoError(t, errorOf(part.Write(im[file])))
	}
	require.NoError(t, w.Close())
	require.NoError(t, os.MkdirAll(filepath.Dir(fixturePath), 0o755))
	require.NoError(t, os.WriteFile(fixturePath, archive.Bytes(), 0o644))
}

func loadFixture(t *testing.T) image {
	archive, err := zip.OpenReader(fixturePath)
	require.NoError(t, err)
	defer archive.Close()
	im := image{}
	for _, file := range imageFiles {
		im[file], err = fs.ReadFile(archive, file)
		require.NoError(t, err)
	}
	return im
}

func TestFormat1IsReadWhole(t *testing.T) {
	if *writeFixture {
		saveFixture(t, imageLeftBy(t, fixtureRole))
	}
	s := parallelSite(t)
	loadFixture(t).restore(t, s.dir)
	b := s.box(kind{persistent, 8, imageName}, fixtureOptions...)
	assert.Equal(t, mailbox.Stats{Len: 6, Capacity: 8, Sent: 7, Received: 1, ViaSpool: 7}, b.stats())
	require.NoError(t, b.accept("lent", 2).Ack())
	require.NoError(t, b.accept("requeued", 3).Ack())
	b.expect("", "long+40000")
	assert.Equal(t, fixtureOrder, receive(s, open[order](s, imageName)))
	assert.Equal(t, fixtureBytes, receive(s, open[[]byte](s, imageName)))
	b.expectWhole()
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	s := parallelSite(t)
	const versionOffset = 8 // after the magic number
	newer := loadFixture(t)
	binary.LittleEndian.PutUint32(newer["control"][versionOffset:], block.Version+1)
	newer.restore(t, s.dir)

	for _, err := range []error{
		errorOf(mailbox.Open[string](s.ctx, imageName, s.at()...)),
		errorOf(mailbox.TryOpen[string](imageName, s.at()...)),
		errorOf(mailbox.Create[string](imageName, 8, s.at(fixtureOptions...)...)),
		errorOf(mailbox.Create[string](imageName, 8, s.at()...)),
	} {
		requireCause(t, err, mailbox.ErrVersion, "format")
	}
	s.agent().do("create other 1 pipe").Kill() // so that there is a clean-up
	s.untilOnly(imageName)
	assert.Equal(t, newer, readImage(t, s.dir))
}
