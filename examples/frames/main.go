// Frames has a camera publish pictures of 6 MB in place. A recorder takes every
// one, and a slow viewer skips those that it has no time for. Nothing is copied:
// both read each picture where the camera wrote it.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/pipepost/pipepost/examples/internal/demo"
	"github.com/pipepost/pipepost/mailbox"
	"github.com/pipepost/pipepost/sync"
)

const (
	frames    = 60
	frameSize = 1920 * 1080 * 3
	capacity  = 2
)

var ctx = context.Background()

func main() { demo.Main(camera, demo.Roles{"recorder": record, "viewer": view}) }

func event(name string) *sync.Event { return demo.Must(sync.OpenEvent(name)) }

func camera() {
	topic := demo.Must(mailbox.CreateTopic[[]byte]("frames", capacity, mailbox.ByReference()))
	recorder := demo.Start("recorder", 0, nil)
	demo.Start("viewer", 0, nil)
	demo.Check(event("recording").Wait(ctx))
	demo.Check(event("viewing").Wait(ctx))

	for number := 1; number <= frames; number++ {
		demo.Check(topic.PublishInPlace(ctx, frameSize, func(pixels []byte) error {
			pixels[0] = byte(number) // every pixel shows the frame's number
			for filled := 1; filled < len(pixels); {
				filled += copy(pixels[filled:], pixels[:filled])
			}
			return nil
		}))
	}
	fmt.Printf("camera: published %d frames of %d bytes\n", frames, frameSize)
	demo.Check(topic.Seal())
	recorder.Wait()
	demo.Check(event("recorded").Set())
}

// watch shows each frame to look, and checks that it is the right one, and still whole afterwards.
func watch(ready string, look func(), opts ...mailbox.Option) (seen, missed int) {
	s := demo.Must(mailbox.Subscribe[[]byte](ctx, "frames", opts...))
	defer s.Close()
	demo.Check(event(ready).Set())
	for {
		err := s.ReceiveInPlace(ctx, func(pixels []byte) error {
			seen, missed = seen+1, int(s.Missed())
			look()
			demo.Require(bytes.Count(pixels, []byte{byte(seen + missed)}) == frameSize, "frame %d is wrong or torn", seen+missed)
			return nil
		})
		if errors.Is(err, io.EOF) {
			demo.Require(seen+missed == frames, "it can account for only %d frames", seen+missed)
			return seen, missed
		}
		demo.Check(err)
	}
}

func record(int) {
	seen, missed := watch("recording", func() {})
	demo.Require(missed == 0, "it missed %d frames", missed)
	fmt.Printf("recorder: took all %d\n", seen)
}

func view(int) {
	seen, missed := watch("viewing", func() { time.Sleep(100 * time.Millisecond) }, mailbox.Lossy())
	demo.Check(event("recorded").Wait(ctx)) // so that the lines come in one order
	fmt.Printf("viewer: showed %d and skipped %d\n", seen, missed)
}
