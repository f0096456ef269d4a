package jobserver

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

var (
	wordPattern   = regexp.MustCompile(`(?s)(?:\\.|[^\\ \t])+`) // a backslash escapes a blank
	escapePattern = regexp.MustCompile(`(?s)\\(.)`)
	offerPattern  = regexp.MustCompile(`(?s)^--jobserver-(?:auth|fds)=(.*)`)
	jobsPattern   = regexp.MustCompile(`^(?:-j\d*|--jobs(?:=\d+)?)$`)
)

// flags is a value of MAKEFLAGS, such as `ks -j4 --jobserver-auth=3,4 -- V=a\ b`.
type flags struct {
	options     []string // those that are not about jobs, still escaped
	offer       string   // the last one, which is the one that counts
	definitions []string // "--" and what follows it
}

func parseFlags(text string) flags {
	var f flags
	words := wordPattern.FindAllString(text, -1)
	if i := slices.Index(words, "--"); i >= 0 {
		words, f.definitions = words[:i], words[i:]
	}
	for i, word := range words {
		isCount := i > 0 && (words[i-1] == "-j" || words[i-1] == "--jobs") && strings.Trim(word, "0123456789") == ""
		if match := offerPattern.FindStringSubmatch(word); match != nil {
			f.offer = escapePattern.ReplaceAllString(match[1], "$1")
		} else if !isCount && !jobsPattern.MatchString(word) {
			f.options = append(f.options, word)
		}
	}
	return f
}

// offering returns the flags with the descriptors fd and fd+1 as their offer.
// Before version 4.2, make knew the option as --jobserver-fds.
func (f flags) offering(fd int) string {
	offer := fmt.Sprintf("-j --jobserver-fds=%[1]d,%[2]d --jobserver-auth=%[1]d,%[2]d", fd, fd+1)
	return strings.Join(slices.Concat(f.options, []string{offer}, f.definitions), " ")
}
