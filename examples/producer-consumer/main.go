// Producer-consumer prints the SHA-256 of every file under a directory. One
// process reads the files and another hashes them.
//
// The consumer starts by sending N empty messages. The producer must receive an
// empty one for each full one that it sends, and the consumer sends each back
// when it has used it. So the producer is never more than N messages ahead.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log"
	"os"

	"github.com/pipepost/pipepost/mailbox"
)

// A message has a chunk of a file or, after the last chunk, the file's path.
type message struct {
	Chunk []byte `msgpack:",omitempty"`
	Path  string `msgpack:",omitempty"`
	Err   string `msgpack:",omitempty"` // why the file could not be read
}

const maxChunk = 32 << 20

func main() {
	n := flag.Int("n", 100, "number of empty messages")
	chunk := flag.Int("chunk", 4000, "bytes in a chunk; much over 4000 and it goes by shared memory, not the pipe")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: producer-consumer [-n N] [-chunk BYTES] [DIR]")
		flag.PrintDefaults()
	}
	flag.Parse()
	dir := "."
	switch {
	case *n < 1:
		misuse("-n must be at least 1")
	case *chunk < 1 || *chunk > maxChunk:
		misuse(fmt.Sprint("-chunk must be from 1 to ", maxChunk))
	case flag.NArg() > 1:
		misuse("give at most one DIR, after the flags")
	case flag.NArg() == 1:
		dir = flag.Arg(0)
	}

	// The consumer runs this program again, and hands it the mailboxes. So the
	// process that inherits nothing is the consumer.
	log.SetFlags(0)
	full, err := mailbox.Inherit[message]("full")
	if errors.Is(err, fs.ErrNotExist) {
		log.SetPrefix("consumer: ")
		err = consume(*n)
	} else if err == nil {
		log.SetPrefix("producer: ")
		err = produce(full, dir, *chunk)
	}
	if err != nil {
		log.Fatal(err)
	}
}

func misuse(reason string) {
	fmt.Fprintln(os.Stderr, reason)
	flag.Usage()
	os.Exit(2)
}
