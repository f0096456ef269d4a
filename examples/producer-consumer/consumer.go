package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

// consume starts the producer, and hashes what it sends.
func consume(n int) error {
	ctx, began := context.Background(), time.Now()
	full, err := mailbox.Create[message]("", n)
	if err != nil {
		return err
	}
	defer full.Close()
	empty, err := mailbox.Create[message]("", n)
	if err != nil {
		return err
	}
	defer empty.Close()
	for range n {
		if err := empty.Send(ctx, message{}); err != nil {
			return err
		}
	}

	producer := link.Self(os.Args[1:]...)
	if err := link.Start(producer, link.Handles{"full": full.AsSender(), "empty": empty.AsCoOwner()}); err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() {
		ended <- producer.Wait()
		_ = full.Seal() // however the producer ends, the loop below drains the mailbox and stops
	}()

	var (
		hash                       = sha256.New()
		stats                      mailbox.Stats
		files, failed, bytes, most int
	)
	for m, err := range full.All(ctx) {
		if err != nil {
			return err
		}
		if stats, err = full.Stats(); err != nil {
			return err
		}
		most = max(most, stats.Len+1) // m was waiting too

		switch {
		case m.Err != "":
			log.Printf("cannot read %q: %s", m.Path, m.Err)
			hash.Reset()
			failed++
		case m.Path != "":
			if _, err := fmt.Println(line(hash.Sum(nil), m.Path)); err != nil {
				return err
			}
			hash.Reset()
			files++
		default:
			hash.Write(m.Chunk)
			bytes += len(m.Chunk)
		}
		if err := empty.Send(ctx, message{}); err != nil {
			return err
		}
	}
	if err := <-ended; err != nil {
		return fmt.Errorf("the producer has gone: %w", err)
	}

	seconds := time.Since(began).Seconds()
	fmt.Fprintf(os.Stderr, "%d files, %d bytes in %.2f s (%.1f MB/s)\n", files, bytes, seconds, float64(bytes)/1e6/seconds)
	fmt.Fprintf(os.Stderr, "%d full messages: %d by pipe, %d by spool; at most %d of %d waiting\n",
		stats.Sent, stats.ViaPipe, stats.ViaSpool, most, n)
	if failed > 0 {
		return fmt.Errorf("%d could not be read", failed)
	}
	return nil
}

var escaper = strings.NewReplacer(`\`, `\\`, "\n", `\n`, "\r", `\r`)

// line is as sha256sum prints it: a leading backslash marks an escaped path.
func line(sum []byte, path string) string {
	if escaped := escaper.Replace(path); escaped != path {
		return fmt.Sprintf(`\%x  %s`, sum, escaped)
	}
	return fmt.Sprintf("%x  %s", sum, path)
}
