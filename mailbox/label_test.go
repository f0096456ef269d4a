package mailbox_test

import (
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
)

// Tests speak of a message by its label. The label "a" stands for itself, and
// "a+5000" for a text of 5000 bytes that follows from the label. So a line of
// output can vouch for every byte of a large message.

func message(label string) string {
	_, digits, long := strings.Cut(label, "+")
	size, err := strconv.Atoi(digits)
	if !long || err != nil {
		return label
	}
	// A prime length, so that a page in the wrong place shows.
	pattern := make([]byte, min(251, size))
	for i, x := 0, crc32.ChecksumIEEE([]byte(label)); i < len(pattern); i++ {
		x = x*1664525 + 1013904223
		pattern[i] = 'a' + byte(x>>24)%26
	}
	return (label + ":" + strings.Repeat(string(pattern), size/len(pattern)+1))[:size]
}

func labelOf(text string) string {
	if label, _, _ := strings.Cut(text, ":"); message(label) == text {
		return label
	}
	return fmt.Sprintf("damaged(%d,%.20q)", len(text), text)
}

// Sizes on both sides of a pipe's frame and of a spool's segment.
var mixedSizes = []int{16, 4000, 64, 4097, 20, 700, 33, 40000, 4096, 100, 2049}

// series returns n labels of mixed sizes.
func series(prefix string, n int) (labels []string) {
	for i := range n {
		labels = append(labels, fmt.Sprintf("%s%d+%d", prefix, i, mixedSizes[i%len(mixedSizes)]))
	}
	return labels
}

// shortSeries returns n labels that stand for themselves.
func shortSeries(prefix string, n int) (labels []string) {
	for i := range n {
		labels = append(labels, prefix+strconv.Itoa(i))
	}
	return labels
}

func mapped(in []string, f func(string) string) (out []string) {
	for _, s := range in {
		out = append(out, f(s))
	}
	return out
}

func withPrefix(labels []string, prefix string) (chosen []string) {
	for _, label := range labels {
		if strings.HasPrefix(label, prefix) {
			chosen = append(chosen, label)
		}
	}
	return chosen
}

// isSubsequence reports whether some is all with nothing but omissions.
func isSubsequence(some, all []string) bool {
	for _, s := range all {
		if len(some) > 0 && some[0] == s {
			some = some[1:]
		}
	}
	return len(some) == 0
}
