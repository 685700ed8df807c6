// The program whose start-up is measured.
