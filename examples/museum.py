"""What the station of museum.lotos says."""

_ROOM = [
    {"en": "This is the clock room.", "fr": "Voici la salle des horloges."},
    {"en": "The oldest has no hands.", "fr": "La plus ancienne n'a pas d'aiguilles."},
    {"en": "It only rings the hours.", "fr": "Elle ne fait que sonner les heures."},
    {"en": "The way out is on your left.", "fr": "La sortie est à votre gauche."},
]


def script():
    return [[language, line] for lines in _ROOM for language, line in lines.items()]
